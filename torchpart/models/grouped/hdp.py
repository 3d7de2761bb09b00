"""The hierarchical Dirichlet process mixture (Teh et al., 2006): its settings and its samplers."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.data.grouped import GroupedData
from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.imputation import FILLED
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.mcmc.tensor_split_merge import is_due, split_merge
from torchpart.models.base import Model, component_count, tie_figures
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.posterior import GroupedPosterior
from torchpart.models.summaries.base import Partition
from torchpart.ops.batch import choose, gather_rows, take
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.priors import laws
from torchpart.priors.draws import draw_value, franchise
from torchpart.priors.franchise_urn import FranchiseUrn
from torchpart.priors.hdp import TOP_LOG_WEIGHTS, Hdp, TopWeights
from torchpart.priors.weights import Sticks
from torchpart.settings import Gamma, positive_or_gamma, setting

DEFAULT_CLUSTERS = 30


@dataclass(frozen=True, kw_only=True)
class HdpKeys(Model):
    """The settings of every model that is built on an HDP."""

    concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    top_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_clusters: int | None = setting(component_count)

    def _hdp(self) -> Hdp:
        assert self.max_clusters is not None
        return Hdp(Sticks(self.max_clusters, self.top_concentration), self.concentration)

    def _franchise(self, groups: Tensor, rng: Rng, shared: bool = True) -> Tensor:
        """Labels from the prior. Unless it is `shared`, each group has an α of its own."""
        alpha = draw_value(self.concentration, (len(groups), 1 if shared else int(groups.max()) + 1), rng)
        top = draw_value(self.top_concentration, (len(groups), 1), rng)
        return franchise(groups, alpha if shared else alpha.gather(1, groups), top, rng)


@dataclass(frozen=True, kw_only=True)
class HDP(HdpKeys):
    """The hierarchical Dirichlet process mixture (Teh et al., 2006).

    Args:
        concentration: α, which the groups share. A group's weights are DP(α, β). A number, or a `Gamma` prior.
        top_concentration: γ. The top weights β are GEM(γ). Likewise.
        max_clusters: Where β is cut off.

    Example:
        ```python
        tp.HDP(concentration=1, top_concentration=tp.Gamma(2, 1))
        ```
    """

    name = "hdp"
    _engines = ("tensor", "collapsed")

    def _resolve(self, data: GroupedData) -> Self:
        return replace(self._with_defaults(max_clusters=DEFAULT_CLUSTERS), kernel=self._kernel_for(data._variables))

    def _partitions(self, data: GroupedData) -> dict[str, Partition]:
        return {"observations": Partition(data._item_table(), self._hdp().sticks.size, "max_clusters", ordered=True)}

    def _sampler(self, data: GroupedData, engine: str, placement: Placement) -> "HdpGibbs":
        kind = HdpCollapsed if engine == "collapsed" else HdpGibbs
        return kind(GroupedItems(self.kernel, data, placement), self._hdp())

    def _posterior(self, data: GroupedData, some: Draws, every: Draws, rng: Rng) -> GroupedPosterior:
        items, hdp = GroupedItems(self.kernel, data, CPU), self._hdp()
        top = hdp.from_traces(some.traces, rng)

        def draw_weights(block: slice, counts: Tensor) -> tuple[Tensor, Tensor]:
            return hdp.draw(take(top, block), counts, rng), take(top, block).shapes

        return GroupedPosterior(items, some, every, hdp.sticks.size, top.hyperparameters, draw_weights, rng)

    def _draw_prior(self, data: GroupedData, draws: int, rng: Rng) -> dict[str, Tensor]:
        return {"observations": self._franchise(data._group[data._first_rows()].expand(draws, -1), rng)}

    def _implications(self, data: GroupedData, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        return tie_figures(laws.hdp_ties(self.concentration, self.top_concentration))


class HdpState(NamedTuple):
    labels: Tensor  # [chain, item]
    statistics: Tensor  # [chain, atom, feature]
    counts: Tensor  # [chain, group, atom]
    log_densities: Tensor  # [chain, item]
    log_weights: Tensor  # the fields of `TopWeights`
    top_concentration: Tensor
    concentration: Tensor
    offsets: Tensor  # the `Latent` values

    @property
    def top(self) -> TopWeights:
        return TopWeights(self.log_weights, self.top_concentration, self.concentration)


class HdpGibbs(Sampler[HdpState]):
    state_type = HdpState

    def __init__(self, items: GroupedItems, hdp: Hdp) -> None:
        self.items, self.rows, self.latent, self.hdp = items, items.rows, items.latent, hdp
        self.slots, self.compiled = hdp.sticks.size, passes.runs_in_loops("draw", items.rows)
        self.period = max(4, items.every)
        self.chain_bytes = items.chain_bytes(self.slots)
        self.trace_axes = {TOP_LOG_WEIGHTS: None, FILLED: None}

    def start(self, chains: int, rng: Rng) -> HdpState:
        labels = starting_labels(self.items.coordinates, math.ceil(self.starting_share * self.slots), chains, rng)
        offsets = self.latent.start(chains, rng)
        drawn = passes.allocation_of(self.latent.rows(offsets), labels, self.slots)
        return HdpState(**drawn._asdict(), **self.hdp.start(chains, 1, rng)._asdict(), offsets=offsets)

    def sweep(self, state: HdpState, rng: Rng, phase: Phase) -> HdpState:
        """Blocked Gibbs sampling by direct assignment (Teh et al., 2006, section 5.3)."""
        if is_due(phase, every=self.items.every):
            state = self.split_merge(state, rng, phase.settling)
        top, order = self.hdp.update(state.top, state.counts, self.rows.count, rng, phase.sweep)
        atoms = self.items.family.draw(state.statistics, rng)
        offsets = self.latent.draw(state.offsets, atoms, state.labels, rng, phase.effort)
        log_weights = self.hdp.draw(top, torch.take_along_dim(state.counts, order[:, None], 2), rng)
        return self.draw_labels(gather_rows(atoms, order), log_weights, top, offsets, rng, phase.effort)

    def draw_labels(
        self, atoms: Tensor, log_weights: Tensor, top: TopWeights, offsets: Tensor, rng: Rng, effort: Effort
    ) -> HdpState:
        drawn = self.latent.draw_labels(self.latent.seen(offsets), offsets, atoms, log_weights, rng, effort)
        return HdpState(**drawn._asdict(), **top._asdict())

    def split_merge(self, state: HdpState, rng: Rng, eager: bool = False) -> HdpState:
        """The move of `tensor_split_merge`, with new top weights. A second stage corrects for its approximate prior."""
        items = self.items.for_split_merge(self.latent.rows(state.offsets), self.items.coordinates, len(state.labels))
        labels, statistics, counts = split_merge(
            items, state.labels, state.statistics, state.counts, self.hdp.label_prior(state.top), rng, eager
        )
        top, log_error = self.hdp.propose(state.top, state.counts, counts, rng)
        proposal = state._replace(labels=labels, statistics=statistics, counts=counts, **top._asdict())
        return choose(rng.accept(log_error), proposal, state)

    def observe(self, state: HdpState) -> tuple[Draws, Tensor]:
        labels = self.rows.kept_labels(state.labels, self.hdp.sticks.size)
        traces = self.hdp.traces(state.top) | self.latent.traces(state.offsets)
        return Draws({"observations": labels}, traces), state.log_densities


class HdpCollapsed(Collapsed[HdpState], HdpGibbs):
    def sweep(self, state: HdpState, rng: Rng, phase: Phase) -> HdpState:
        moved = self.collapsed_passes(state, rng, phase.effort)
        offsets = self.latent.draw(state.offsets, moved.atoms, moved.labels, rng, phase.effort)
        return self.draw_labels(moved.atoms, moved.log_weights, moved.urn.top(moved.order), offsets, rng, phase.effort)

    def collapsed_passes(self, state: HdpState, rng: Rng, effort: Effort) -> Outcome:
        urn, rows = FranchiseUrn.of(self.hdp, state.top, self.rows.groups), self.latent.rows(state.offsets)
        return self.items.collapsed_passes(urn, rows, state.labels, self.slots, effort, rng)
