"""The samplers of the nested models that share their atoms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.kernels.predictive import Predictive
from torchpart.mcmc.collapsed import Effort, Outcome, collapse
from torchpart.mcmc.rounding import EXACT, Rounding
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.tensor_split_merge import Items, is_due, split_merge
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.state import profiles, starting_labels, uniforms_needed
from torchpart.ops import mixture as passes
from torchpart.ops.batch import count_labels, gather_rows, label_dtype, select, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.labels import label_prior
from torchpart.priors.weights import Weights

GROUPS_EFFORT = Effort(passes=1, split_merges=4)
"""Of the collapsed engine on the groups, which are far fewer than the rows."""

LARGE_GROUP = 1000
"""A group of this many rows seldom changes its cluster by a Gibbs step, which is half of a tensor sweep's work. Where
the groups average so many, that step comes in every other sweep."""


class NestedState(NamedTuple):
    """The atoms and the weights are not part of the state: a sweep draws them afresh from the labels."""

    clusters: Tensor  # [chain, group]: S
    labels: Tensor  # [chain, row]: M
    statistics: Tensor  # [chain, atom, feature]
    counts: Tensor  # [chain, group, atom]
    group_concentration: Tensor  # [chain]
    atom_concentration: Tensor  # [chain]
    log_densities: Tensor  # [chain, row]: under the group's mixture, as last drawn
    offsets: Tensor  # of `Rounding`


class NestedGibbs(Sampler[NestedState]):
    state_type = NestedState

    def __init__(self, mixture: NestedMixture, rounding: Rounding) -> None:
        self.mixture, self.rounding, rows = mixture, rounding, mixture.rows
        self.compiled = rows.compiled
        self.regroup_every = 2 if rows.count >= LARGE_GROUP * rows.groups else 1
        tables = mixture.atoms * (40 * rows.width + 30 * mixture.clusters + 8 * rows.groups)
        self.chain_bytes = 8 * (12 * rows.count + tables + 6 * rows.groups * mixture.clusters) + rounding.chain_bytes

    def start(self, chains: int, rng: Rng) -> NestedState:
        mixture, uniforms = self.mixture, rng.uniform((chains, sum(uniforms_needed(self.mixture))))
        labels, _, _, clusters = starting_labels(mixture, uniforms, self.starting_share)
        return self._state_of(clusters, labels, rng)

    def start_at(self, labels: Mapping[str, Tensor], rng: Rng) -> NestedState:
        return self._state_of(
            labels["groups"].long(), select(labels["observations"].long(), self.mixture.rows.order), rng
        )

    def _state_of(self, clusters: Tensor, labels: Tensor, rng: Rng) -> NestedState:
        mixture, chains = self.mixture, len(labels)
        alpha, beta = (prior.start_concentration(chains, rng) for prior in (mixture.group_prior, mixture.atom_prior))
        offsets, log_densities = self.rounding.start(chains, rng), torch.zeros_like(labels, dtype=torch.float64)
        statistics, counts = passes.tally(self.rounding.rows(offsets), labels, mixture.atoms)
        return NestedState(clusters, labels, statistics, counts, alpha, beta, log_densities, offsets)

    def sweep(self, state: NestedState, rng: Rng, phase: Phase) -> NestedState:
        if is_due(phase):
            state = self.split_merge_atoms(state, rng, phase.settling)
        if is_due(phase, turn=2):
            state = self.split_merge_clusters(state, rng, phase.settling)
        state = self.swap_labels(state, rng, phase.sweep % 2)
        state = self.draw_concentrations(state, rng)
        return self.draw_parameters_and_labels(state, rng, phase.sweep % self.regroup_every == 0, phase.effort)

    def draw_parameters_and_labels(
        self, state: NestedState, rng: Rng, regroup: bool = True, effort: Effort = EXACT
    ) -> NestedState:
        mixture = self.mixture
        atoms = mixture.family.draw(state.statistics, rng)  # [chain, atom, feature]
        log_pi = mixture.group_prior.draw(self._cluster_sizes(state), state.group_concentration, rng)
        log_omega = mixture.atom_prior.draw(self._cluster_counts(state), state.atom_concentration, rng)
        return self.draw_labels(state, atoms, log_pi, log_omega, rng, regroup, effort)

    def draw_labels(
        self,
        state: NestedState,
        atoms: Tensor,
        log_pi: Tensor,
        log_omega: Tensor,
        rng: Rng,
        regroup: bool = True,
        effort: Effort = EXACT,
    ) -> NestedState:
        """The rounded values; to `regroup`, each group's label with its rows' labels summed out; then those labels."""
        offsets = self.rounding.draw(state.offsets, atoms, state.labels, rng, effort)
        rows, clusters = self.rounding.rows(offsets), state.clusters
        if regroup:
            clusters = rng.categorical(log_pi + passes.group_evidence(rows, atoms, log_omega))
        log_weights = gather_rows(log_omega, clusters)
        drawn = self.rounding.draw_labels(rows, atoms, log_weights, rng, effort)
        return state._replace(clusters=clusters, offsets=offsets, **drawn._asdict())

    def draw_concentrations(self, state: NestedState, rng: Rng) -> NestedState:
        mixture = self.mixture
        alpha = mixture.group_prior.draw_concentration(self._cluster_sizes(state), state.group_concentration, rng)
        beta = mixture.atom_prior.draw_concentration(self._cluster_counts(state), state.atom_concentration, rng)
        return state._replace(group_concentration=alpha, atom_concentration=beta)

    def swap_labels(self, state: NestedState, rng: Rng, parity: int) -> NestedState:
        """Let components change places on their sticks. A set of swaps is its own inverse."""
        mixture = self.mixture
        order = mixture.group_prior.reorder(self._cluster_sizes(state), state.group_concentration, rng, parity)
        if order is not None:
            state = state._replace(clusters=order.gather(1, state.clusters))
        order = mixture.atom_prior.reorder(self._cluster_counts(state), state.atom_concentration, rng, parity)
        if order is None:
            return state
        return state._replace(
            labels=order.gather(1, state.labels),
            statistics=gather_rows(state.statistics, order),
            counts=torch.take_along_dim(state.counts, order[:, None], 2),
        )

    def split_merge_atoms(self, state: NestedState, rng: Rng, eager: bool = False) -> NestedState:
        mixture, rows = self.mixture, self.rounding.rows(state.offsets)
        items = Items(
            mixture.family,
            rows.features,
            mixture.coordinates.__getitem__,
            rows.blocks(len(state.labels) * rows.width, streamed=True),
            select(state.clusters, rows.group),
            mixture.clusters,
        )
        prior = label_prior(mixture.atom_prior, state.atom_concentration)
        labels, statistics, _ = split_merge(
            items, state.labels, state.statistics, self._cluster_counts(state), prior, rng, eager
        )
        return state._replace(labels=labels, statistics=statistics, counts=passes.count(rows, labels, mixture.atoms))

    def split_merge_clusters(self, state: NestedState, rng: Rng, eager: bool = False) -> NestedState:
        """Here the items are the groups, their features are their counts of each atom, and an atom is a cluster's ω."""
        mixture = self.mixture
        likelihood = _Weights(mixture.atom_prior, state.atom_concentration)
        items = Items.whole(likelihood, state.counts, profiles(state.counts), torch.zeros_like(state.clusters), 1)
        prior = label_prior(mixture.group_prior, state.group_concentration)
        clusters, _, _ = split_merge(
            items, state.clusters, self._cluster_counts(state), self._cluster_sizes(state), prior, rng, eager
        )
        return state._replace(clusters=clusters)

    def observe(self, state: NestedState) -> tuple[Draws, Tensor]:
        mixture = self.mixture
        labels = mixture.rows.in_table_order(state.labels.to(label_dtype(mixture.atoms)))
        traces = mixture.traces(state.group_concentration, state.atom_concentration)
        return Draws({"groups": state.clusters, "observations": labels}, traces), state.log_densities

    def _cluster_sizes(self, state: NestedState) -> Tensor:
        return count_labels(state.clusters, self.mixture.clusters)[:, None]

    def _cluster_counts(self, state: NestedState) -> Tensor:
        return sum_rows(state.counts, state.clusters, self.mixture.clusters)


class NestedCollapsed(Collapsed[NestedState], NestedGibbs):
    def sweep(self, state: NestedState, rng: Rng, phase: Phase) -> NestedState:
        group_prior, atom_prior = self.mixture.group_prior, self.mixture.atom_prior
        groups = self.passes_over_groups(state, rng, GROUPS_EFFORT)
        rows = self.collapsed_passes(state._replace(clusters=groups.labels), rng, phase.effort)
        state = state._replace(
            labels=rows.labels,
            group_concentration=group_prior.concentration_after(groups.urn, state.group_concentration),
            atom_concentration=atom_prior.concentration_after(rows.urn, state.atom_concentration),
        )
        state = self.draw_labels(state, rows.atoms, groups.log_weights, rows.log_weights, rng, effort=phase.effort)
        return state if atom_prior.updated_by_urn else self.draw_concentrations(state, rng)

    def collapsed_passes(self, state: NestedState, rng: Rng, effort: Effort) -> Outcome:
        mixture, rows = self.mixture, self.rounding.rows(state.offsets)
        urn, vector = (
            mixture.atom_prior.urn(state.atom_concentration, mixture.clusters),
            select(state.clusters, rows.group),
        )
        shape = (mixture.clusters, mixture.atoms)
        return collapse(mixture.predictive, urn, rows.stacked, vector, state.labels, shape, effort, rng)

    def passes_over_groups(self, state: NestedState, rng: Rng, effort: Effort) -> Outcome:
        """Given the rows' labels, a group is its counts of each atom, and the prior on ω is their kernel."""
        kernel = self.mixture.atom_prior.predictive(state.atom_concentration)
        return collapse_groups(self.mixture, kernel, with_totals(state.counts), state, effort, rng)


def with_totals(counts: Tensor) -> Tensor:
    return torch.cat([counts.sum(-1, keepdim=True), counts], -1)


def collapse_groups(
    mixture: NestedMixture, kernel: Predictive, features: Tensor, state: Any, effort: Effort, rng: Rng
) -> Outcome:
    """The engine's call on the groups, whose `features` are [chain, group, feature]."""
    urn, vector = mixture.group_prior.urn(state.group_concentration, 1), torch.zeros_like(state.clusters[:1])
    return collapse(kernel, urn, features, vector, state.clusters, (1, mixture.clusters), effort, rng)


class _Weights(NamedTuple):
    """A prior on weights as a conjugate likelihood of counts."""

    prior: Weights
    concentration: Tensor

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self.prior.log_marginal(statistics, self.concentration)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return self.prior.draw(statistics, self.concentration, rng)
