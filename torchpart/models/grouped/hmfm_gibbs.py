"""The HMFM's conditional and marginal samplers, which differ in how they draw the labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.grouped.items import GroupedItems, starting_labels
from torchpart.models.grouped.marginal import scan
from torchpart.models.grouped.regression import Regression
from torchpart.models.split_merge import LabelPrior, dirichlet_terms, is_due, split_merge
from torchpart.ops import mixture as passes
from torchpart.ops.batch import label_dtype
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import Finite, FiniteMixture
from torchpart.settings import Gamma


class Chain(NamedTuple):
    labels: Tensor  # [chain, item]
    statistics: Tensor  # [chain, slot, feature], of the residuals
    counts: Tensor  # [chain, group, slot]
    log_densities: Tensor  # [chain, item]
    slopes: Tensor  # [chain, group, covariate]
    components: Tensor  # the fields of `Finite`
    rate: Tensor
    concentration: Tensor

    @property
    def finite(self) -> Finite:
        return Finite(self.components, self.rate, self.concentration)


class HmfmGibbs(Sampler[Chain]):
    state_type = Chain

    def __init__(
        self, items: GroupedItems, prior: FiniteMixture, regression: Regression | None, marginal: bool
    ) -> None:
        self.items, self.prior, self.regression, self.marginal = items, prior, regression, marginal
        design, groups = items.data._design, items.data._group_ids
        covariates = design.names if design else []
        self.chain_bytes = items.chain_bytes(prior.size) + 24 * items.rows.count * len(covariates) ** 2
        coefficients = [f"{group}, {name}" for group in groups for name in covariates]
        self.trace_axes = {"concentration": groups, "coefficients": coefficients}

    def start(self, chains: int, rng: Rng) -> Chain:
        groups = self.items.rows.groups
        finite = self.prior.start(chains, groups, rng)
        slopes = self.regression.start(chains, rng) if self.regression else finite.rate.new_zeros(chains, groups, 0)
        rows = self.rows(slopes)
        labels = starting_labels(self._coordinates(rows), self.prior.size, chains, rng)
        sums = passes.tally(rows, labels, self.prior.size)
        return Chain(labels, *sums, torch.zeros_like(labels, dtype=torch.float64), slopes, *finite)

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        # The first two steps have M summed out, so they must come just before it is drawn.
        if is_due(phase):
            state = self.split_merge(state, rng, phase.settling)
        if self.marginal:
            state = self.scan_labels(state, rng)
        state = state._replace(**self.prior.update(state.finite, state.counts, self.items.sizes, rng)._asdict())
        return self.draw_parameters_and_labels(state, rng)

    def draw_parameters_and_labels(self, state: Chain, rng: Rng) -> Chain:
        """The marginal sampler keeps its labels, but needs the rest for the slopes and the likelihood."""
        atoms = self.items.family.draw(state.statistics, rng)
        active = self.prior.active(state.finite, state.counts, rng)
        log_weights = self.prior.draw(state.finite, state.counts, active, rng)
        slopes = self.regression.draw(state.labels, atoms, rng) if self.regression else state.slopes
        rows = self.rows(slopes)
        drawn = passes.draw(rows, atoms, log_weights, rng.uniform(state.labels.shape))
        if self.marginal:
            drawn = passes.Allocation(
                state.labels, drawn.log_densities, *passes.tally(rows, state.labels, self.prior.size)
            )
        return state._replace(slopes=slopes, **drawn._asdict())

    def scan_labels(self, state: Chain, rng: Rng) -> Chain:
        rows, log_v = self.rows(state.slopes), self.prior.log_label_weights(state.finite, self.items.sizes)
        inputs = (state.labels, state.statistics, state.counts, state.concentration, log_v)
        labels = scan(self.items.family, rows, *inputs, rng.uniform(state.labels.shape))
        statistics, counts = passes.tally(rows, labels, self.prior.size)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def split_merge(self, state: Chain, rng: Rng, eager: bool = False) -> Chain:
        rows, log_v = self.rows(state.slopes), self.prior.log_label_weights(state.finite, self.items.sizes)
        prior = LabelPrior(
            dirichlet_terms(state.concentration[..., None]),
            lambda counts: log_v.gather(1, counts.sum(1).count_nonzero(1)[:, None])[:, 0],
        )
        items = self.items.for_split_merge(rows, self._coordinates(rows), len(state.labels))
        labels, statistics, counts = split_merge(items, state.labels, state.statistics, state.counts, prior, rng, eager)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = {"components": state.components.to(torch.int16)}
        if isinstance(self.prior.rate, Gamma):
            traces["component_rate"] = state.rate
        if isinstance(self.prior.concentration, Gamma):
            traces["concentration"] = state.concentration
        if self.regression:
            traces["coefficients"] = state.slopes * self.regression.scaling.spread
        labels = self.items.rows.in_table_order(state.labels.to(label_dtype(self.prior.size)))
        return Draws({"observations": labels}, traces), state.log_densities

    def rows(self, slopes: Tensor) -> Rows:
        return self.regression.rows(slopes) if self.regression else self.items.rows

    def _coordinates(self, rows: Rows) -> Tensor:
        if self.regression is None:
            return self.items.coordinates
        features = rows.features(slice(None)).double()
        return features[..., 1:2] / features[..., :1]
