"""The blocked Gibbs sampler for the nested models."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.state import profiles, starting_labels, uniforms_needed
from torchpart.models.split_merge import Items, is_due, split_merge
from torchpart.ops import mixture as passes
from torchpart.ops.batch import count_labels, gather_rows, label_dtype, select, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.labels import label_prior
from torchpart.priors.weights import Weights


class Chain(NamedTuple):
    """The atoms and the weights are not part of the state: a sweep draws them afresh from the labels."""

    clusters: Tensor  # [chain, group]: S
    labels: Tensor  # [chain, row]: M
    statistics: Tensor  # [chain, atom, feature]
    counts: Tensor  # [chain, group, atom]
    group_concentration: Tensor  # [chain]
    atom_concentration: Tensor  # [chain]
    log_densities: Tensor  # [chain, row]: under the group's mixture, as last drawn


class NestedGibbs(Sampler[Chain]):
    state_type = Chain

    def __init__(self, mixture: NestedMixture) -> None:
        self.mixture, rows = mixture, mixture.rows
        tables = mixture.atoms * (40 * rows.width + 30 * mixture.clusters + 8 * rows.groups)
        self.chain_bytes = 8 * (12 * rows.count + tables + 6 * rows.groups * mixture.clusters)

    def start(self, chains: int, rng: Rng) -> Chain:
        mixture = self.mixture
        labels, statistics, counts, clusters = starting_labels(
            mixture, rng.uniform((chains, sum(uniforms_needed(mixture))))
        )
        alpha, beta = (prior.start_concentration(chains, rng) for prior in (mixture.group_prior, mixture.atom_prior))
        return Chain(clusters, labels, statistics, counts, alpha, beta, torch.zeros_like(labels, dtype=torch.float64))

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        if is_due(phase):
            state = self.split_merge_atoms(state, rng, phase.settling)
        if is_due(phase, turn=2):
            state = self.split_merge_clusters(state, rng, phase.settling)
        state = self.swap_labels(state, rng, phase.sweep % 2)
        state = self.draw_concentrations(state, rng)
        return self.draw_labels(state, rng)

    def draw_labels(self, state: Chain, rng: Rng) -> Chain:
        """The atoms and weights; each group's label with its rows' labels summed out; then those labels."""
        mixture, rows = self.mixture, self.mixture.rows
        atoms = mixture.family.draw(state.statistics, rng)  # [chain, atom, feature]
        log_pi = mixture.group_prior.draw(self._cluster_sizes(state), state.group_concentration, rng)
        log_omega = mixture.atom_prior.draw(self._cluster_counts(state), state.atom_concentration, rng)
        clusters = rng.categorical(log_pi + passes.group_evidence(rows, atoms, log_omega))
        drawn = passes.draw(rows, atoms, gather_rows(log_omega, clusters), rng.uniform(state.labels.shape))
        return state._replace(clusters=clusters, **drawn._asdict())

    def draw_concentrations(self, state: Chain, rng: Rng) -> Chain:
        mixture = self.mixture
        alpha = mixture.group_prior.draw_concentration(self._cluster_sizes(state), state.group_concentration, rng)
        beta = mixture.atom_prior.draw_concentration(self._cluster_counts(state), state.atom_concentration, rng)
        return state._replace(group_concentration=alpha, atom_concentration=beta)

    def swap_labels(self, state: Chain, rng: Rng, parity: int) -> Chain:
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

    def split_merge_atoms(self, state: Chain, rng: Rng, eager: bool = False) -> Chain:
        mixture, rows = self.mixture, self.mixture.rows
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

    def split_merge_clusters(self, state: Chain, rng: Rng, eager: bool = False) -> Chain:
        """Here the items are the groups, their features are their counts of each atom, and an atom is a cluster's ω."""
        mixture = self.mixture
        likelihood = _Weights(mixture.atom_prior, state.atom_concentration)
        items = Items.whole(likelihood, state.counts, profiles(state.counts), torch.zeros_like(state.clusters), 1)
        prior = label_prior(mixture.group_prior, state.group_concentration)
        clusters, _, _ = split_merge(
            items, state.clusters, self._cluster_counts(state), self._cluster_sizes(state), prior, rng, eager
        )
        return state._replace(clusters=clusters)

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        mixture = self.mixture
        labels = mixture.rows.in_table_order(state.labels.to(label_dtype(mixture.atoms)))
        traces = mixture.traces(state.group_concentration, state.atom_concentration)
        return Draws({"groups": state.clusters, "observations": labels}, traces), state.log_densities

    def _cluster_sizes(self, state: Chain) -> Tensor:
        return count_labels(state.clusters, self.mixture.clusters)[:, None]

    def _cluster_counts(self, state: Chain) -> Tensor:
        return sum_rows(state.counts, state.clusters, self.mixture.clusters)


class _Weights(NamedTuple):
    """A prior on weights as a conjugate likelihood of counts."""

    prior: Weights
    concentration: Tensor

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self.prior.log_marginal(statistics, self.concentration)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return self.prior.draw(statistics, self.concentration, rng)
