"""Coordinate ascent for the nested models, in the paper's mean-field family (its Algorithm 1) or a structured one."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.backends.passes import numbers_for_an_atom, runs_in_loops
from torchpart.errors import InputError
from torchpart.models.nested.mixture import (
    Factors,
    NestedMixture,
    Restart,
    largest_first,
    starting_labels,
    uniforms_needed,
)
from torchpart.models.nested.moves import counts_by_group, propose
from torchpart.models.optimizers import Shard, Variational
from torchpart.ops.batch import one_hot
from torchpart.ops.mixture import Expectation, LabelSums, normalise_
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.weights import WeightPrior

PILOT_GROUPS, BATCH_GROUPS = 200, 32
"""A pilot, or a minibatch, has at least this many groups if the table does. If they are long, it takes part of each."""
LEAST_THREADED_CELLS = 200_000
"""Of rows by atoms. A step on fewer is mostly Python, for which threads must take turns."""
QUICK_CELLS, QUICK_STEPS = 2**22, 4
"""On a GPU, a step on fewer than the first costs little beside a wait for the host, so the second are taken at once."""


class Passes:
    """The passes over all of a table's rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.count, self.groups = rows, rows.count, rows.groups

    def expect(self, coefficients: Tensor, log_weights: Tensor) -> Expectation:
        return passes.expect(self.rows, coefficients, log_weights)

    def group_evidence(self, coefficients: Tensor, log_weights: Tensor) -> Tensor:
        return passes.group_evidence(self.rows, coefficients, log_weights)

    def expect_structured(self, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
        return passes.expect_structured(self.rows, coefficients, log_pi, log_omega)


class ShardedPasses(Passes):
    """The same, where this process holds only the `rows` of the `held` groups."""

    def __init__(self, rows: Rows, group: Tensor, held: slice, shard: Shard) -> None:
        self.rows = rows
        self.count = len(group)
        self.groups = int(group.max()) + 1
        self.held, self.add = held, shard.add

    def expect(self, coefficients: Tensor, log_weights: Tensor) -> Expectation:
        statistics, counts, evidence = super().expect(coefficients, log_weights[:, self.held])
        return Expectation(self.add(statistics), self._join(counts), self.add(evidence))

    def group_evidence(self, coefficients: Tensor, log_weights: Tensor) -> Tensor:
        return self._join(super().group_evidence(coefficients, log_weights))

    def expect_structured(self, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
        statistics, counts, memberships, bound = super().expect_structured(coefficients, log_pi, log_omega)
        return LabelSums(self.add(statistics), self.add(counts), self._join(memberships), self.add(bound))

    def _join(self, by_group: Tensor) -> Tensor:
        return self.add(torch.nn.functional.pad(by_group, (0, 0, self.held.start, self.groups - self.held.stop)))


def groups_of_shard(group: Tensor, shard: Shard) -> slice:
    """A run of one or more groups, with about an even share of the rows."""
    ends = group.bincount().cumsum(0)
    groups = int(group.max()) + 1
    if groups < shard.size:
        raise InputError(f'{shard.size} processes cannot share {groups} groups. Use inference.shard = "restarts".')
    bounds = [0]
    for rank in range(1, shard.size + 1):
        even = int((ends <= len(group) * rank / shard.size).sum())
        bounds.append(min(max(even, bounds[-1] + 1), groups - shard.size + rank))
    return slice(bounds[shard.rank], bounds[shard.rank + 1])


class Subset(NamedTuple):
    groups: Tensor  # [picked group], ascending
    rows: Tensor  # [picked row], as places among the rows sorted by group
    group: Tensor  # [picked row], as an index into `groups`
    weights: Tensor  # [picked group]: how many of its rows each picked one stands for


def draw_subset(starts: Tensor, rows: int, least_groups: int, rng: Rng) -> Subset:
    """Random groups with about this many `rows`, on the CPU. A very long group gives a sample of its rows.

    `starts` [group + 1] has each group's first row. The work does not grow with the table.
    """
    every = len(starts) - 1
    count = min(every, max(least_groups, round(every * rows / int(starts[-1]))))
    chosen = np.random.default_rng(int(rng.integers(2**52, ()))).choice(every, count, replace=False)
    groups = torch.from_numpy(np.sort(chosen))
    first = starts[groups]
    lengths = starts[groups + 1] - first
    kept = lengths.clamp(max=max(1, 2 * rows // count)) if lengths.sum() > 2 * rows else lengths
    group = torch.arange(count).repeat_interleave(kept)
    weights = lengths.double() / kept
    place = torch.arange(len(group)) - (kept.cumsum(0) - kept)[group]
    # One row from each of `kept` equal stretches, so that no period in the table's order can bias the sample.
    within = torch.where(weights[group] > 1, ((place + rng.uniform(place.shape)) * weights[group]).long(), place)
    return Subset(groups, first[group] + within.minimum(lengths[group] - 1), group, weights)


class NestedCavi(Variational[Restart]):
    """The two families differ only in the labels' factors."""

    def __init__(self, mixture: NestedMixture, passes: Passes | None = None, cost: float = 1.0) -> None:
        rows = mixture.rows
        self.mixture, self.passes, self.device, self.cost = mixture, passes or Passes(rows), rows.device, cost
        groups = self.passes.groups
        per_atom = 40 * rows.width + 6 * (groups + mixture.clusters) + numbers_for_an_atom(rows)
        self.restart_bytes = 8 * (mixture.atoms * per_atom + 6 * groups * mixture.clusters)
        self.start_bytes = self.restart_bytes + 8 * 3 * rows.count
        self.compiled = runs_in_loops("expect", rows)
        self.suits_threads = self.compiled and passes is None and rows.count * mixture.atoms >= LEAST_THREADED_CELLS
        if rows.device.type != "cpu" and rows.count * mixture.atoms < QUICK_CELLS:
            self.steps_between_looks = QUICK_STEPS

    def start(self, rngs: Sequence[Rng]) -> Restart:
        mixture = self.mixture
        uniforms = torch.stack([rng.uniform([sum(uniforms_needed(mixture))]) for rng in rngs])
        _, statistics, counts, clusters = starting_labels(mixture, uniforms)
        ones = statistics.new_ones(len(rngs))
        memberships = one_hot(clusters, mixture.clusters)
        alpha, beta = (ones * prior.mean_concentration for prior in (mixture.group_prior, mixture.atom_prior))
        state = Restart(statistics, memberships.mT @ counts, memberships, alpha, beta, elbo=ones * -torch.inf)
        return largest_first(mixture, state)

    def step(self, state: Restart) -> Restart:
        return self._update(self.factors(state), state.memberships)

    def propose(self, state: Restart, rng: Rng) -> Restart:
        return propose(self.mixture, state, rng)

    def crossover(self, state: Restart, donor: Restart) -> Restart:
        """The groups' clusters of `state`, on the atoms of the `donor`."""
        counts = state.memberships.mT @ counts_by_group(self.mixture, donor)
        of_atoms = {"statistics": donor.statistics, "atom_concentration": donor.atom_concentration}
        return state._replace(cluster_counts=counts, **of_atoms)

    def factors(self, state: Restart) -> Factors:
        concentrations = (state.group_concentration, state.atom_concentration)
        return Factors(state.statistics, state.cluster_sizes, state.cluster_counts, *concentrations)

    def lift(self, factors: Factors) -> Restart:
        return self._update(factors, None)

    def estimate_elbo(self, factors: Factors) -> Tensor:
        """That of the whole table, of which these rows may be a sample."""
        return self._update(factors, None, stands_for=1 / self.cost).elbo

    def rescale(self, factors: Factors) -> Factors:
        statistics, sizes, counts = factors[:3]
        rows = self.passes.count / counts.sum((1, 2), keepdim=True)
        sizes = sizes * (self.passes.groups / sizes.sum(2, keepdim=True))
        return factors._replace(statistics=statistics * rows, cluster_sizes=sizes, cluster_counts=counts * rows)

    def restore(self, saved: Mapping[str, Tensor]) -> Factors:
        """The truncations may have grown since."""
        statistics, sizes, counts, *rest = (saved[name][None].to(self.device) for name in Factors._fields)
        clusters, atoms = self.mixture.clusters - counts.shape[1], self.mixture.atoms - counts.shape[2]
        pad, priors = torch.nn.functional.pad, (self.mixture.group_prior, self.mixture.atom_prior)
        alpha, beta = (
            saved_mean if prior.is_random else torch.full_like(saved_mean, prior.mean_concentration)
            for saved_mean, prior in zip(rest, priors, strict=True)
        )
        statistics = pad(statistics, (0, 0, 0, atoms))
        counts = pad(counts, (0, atoms, 0, clusters))
        return Factors(statistics, pad(sizes, (0, clusters)), counts, alpha, beta)

    def finish(self, factors: Factors, state: Restart | None = None) -> tuple[float, dict[str, Tensor]]:
        last = self._update(factors, None if state is None else state.memberships)
        updated = ("group_concentration", "atom_concentration", "memberships")
        named = factors._asdict() | {name: getattr(last, name) for name in updated}
        return float(last.elbo), {name: factor[0] for name, factor in named.items()}

    def _update(self, factors: Factors, memberships: Tensor | None, stands_for: float = 1.0) -> Restart:
        """The concentrations (step 6), and then the labels. In the ELBO, each row `stands_for` so many."""
        mixture, statistics = self.mixture, factors.statistics
        coefficients, log_marginals = mixture.family.expectations(statistics)  # [batch, atom, feature], [batch, atom]
        atoms_divergence = _dot(coefficients, statistics) - log_marginals.sum(1)
        alpha, log_pi, pi_divergence = _weights(mixture.group_prior, factors.cluster_sizes, factors.group_concentration)
        counts = factors.cluster_counts
        beta, log_omega, omega_divergence = _weights(mixture.atom_prior, counts, factors.atom_concentration)
        labels = self._update_labels(coefficients, log_pi, log_omega, memberships)
        elbo = stands_for * labels.bound - atoms_divergence - pi_divergence - omega_divergence
        return Restart(labels.statistics, labels.cluster_counts, labels.memberships, alpha, beta, elbo)

    @abstractmethod
    def _update_labels(self, atoms: Tensor, log_pi: Tensor, log_omega: Tensor, memberships: Any) -> LabelSums:
        """Given the means of the global factors, and the earlier ρ, or None."""


class StructuredCavi(NestedCavi):
    """Both levels' labels go to their joint optimum, so the earlier ρ plays no part."""

    def _update_labels(self, atoms: Tensor, log_pi: Tensor, log_omega: Tensor, memberships: Any) -> LabelSums:
        return self.passes.expect_structured(atoms, log_pi, log_omega)


class MeanFieldCavi(NestedCavi):
    def finish(self, factors: Factors, state: Restart | None = None) -> tuple[float, dict[str, Tensor]]:
        """The rows' factors come from the ρ before the last, so their log weights [group, atom] are kept too."""
        state = self.lift(factors) if state is None else state
        elbo, named = super().finish(factors, state)
        beta = named["atom_concentration"][None]
        log_omega = self.mixture.atom_prior.expected_log_weights(factors.cluster_counts, beta)
        return elbo, named | {"row_log_weights": state.memberships[0] @ log_omega[0]}

    def _update_labels(self, atoms: Tensor, log_pi: Tensor, log_omega: Tensor, memberships: Any) -> LabelSums:
        """The rows (step 2), and then the groups (step 1)."""
        if memberships is None:
            memberships = first_memberships(self.passes, atoms, log_pi, log_omega)
        log_weights = memberships @ log_omega  # [batch, group, atom]
        statistics, counts, evidence = self.passes.expect(atoms, log_weights)
        # What is left of the rows' log normalisers is their expected log density plus the entropy of their labels.
        rows_term = evidence - _dot(log_weights, counts)
        memberships = log_pi.baddbmm(counts, log_omega.mT)  # [batch, group, cluster]
        groups_term = normalise_(memberships).sum(1)
        return LabelSums(statistics, memberships.mT @ counts, memberships, rows_term + groups_term)


def first_memberships(passes: Passes, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> Tensor:
    """Each group wholly in the cluster that gives it the highest ELBO, with its rows' factors at their best there."""
    return one_hot((log_pi + passes.group_evidence(coefficients, log_omega)).argmax(-1), log_pi.shape[-1])


def _weights(prior: WeightPrior, counts: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Update a concentration's and its weights' factors: the mean, E log weights, and their KL from the prior."""
    concentration, bound = prior.improve(counts, concentration)
    log_weights = prior.expected_log_weights(counts, concentration)
    return concentration, log_weights, _dot(log_weights, counts) - bound


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2))
