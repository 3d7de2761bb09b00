"""The HMFM's conditional and marginal samplers, which differ in how they draw the labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.marginal import scan
from torchpart.models.grouped.regression import Regression
from torchpart.models.grouped.slide import STOPS, slide
from torchpart.models.split_merge import EVERY, is_due, split_merge
from torchpart.models.starts import starting_labels
from torchpart.ops import mixture as passes
from torchpart.ops.batch import choose, label_dtype
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import Finite, FiniteMixture

FEE = 0.05
"""At the start of warm-up each cluster costs this much log probability for each item of the data, if there is a
regression. Without one, the fee only leaves short runs with too few clusters."""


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
        # With many groups, M, γ and Λ cost as much as the labels, and mix far faster.
        self.pause = 4 if len(groups) > 8 else 1
        self.every = EVERY * (2 if items.rows.count > 1000 else 1)  # on many items, few splits and merges are accepted
        self.period = 4 * self.every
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
        # These steps have M summed out, so it must be drawn again after any of them.
        splits, divides = is_due(phase, every=self.every), self.items.divides and phase.sweep % 4 == 0
        if splits:
            state = self.split_merge(state, rng, phase.heat)
        if divides:
            state = self.divide(state, rng)
        if self.marginal:
            state = self.scan_labels(state, rng)
        if splits or divides or self.marginal or phase.sweep % self.pause == 0:
            state = state._replace(**self.prior.update(state.finite, state.counts, self.items.sizes, rng)._asdict())
        return self.draw_parameters_and_labels(state, rng, phase)

    def draw_parameters_and_labels(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        """The marginal sampler keeps its labels, but needs the rest for the slopes and the likelihood."""
        atoms, gamma = self.items.family.draw(state.statistics, rng), _eased(state.concentration, phase)
        active = self.prior.active(state.finite, state.counts, rng)
        log_weights = self.prior.draw(state.finite._replace(concentration=gamma), state.counts, active, rng)
        slopes = self._draw_slopes(state, atoms, rng)
        if self.regression and (stops := self._stops(phase)):
            slopes, log_weights = slide(self.regression, slopes, atoms, active, log_weights, gamma, rng, stops)
        rows = self.rows(slopes)
        drawn = passes.draw(rows, atoms, log_weights, rng.uniform(state.labels.shape))
        if self.marginal:
            statistics, counts = passes.tally(rows, state.labels, self.prior.size)
            drawn = passes.Allocation(state.labels, drawn.log_densities, statistics, counts)
        return state._replace(slopes=slopes, **drawn._asdict())

    def scan_labels(self, state: Chain, rng: Rng) -> Chain:
        rows, log_v = self.rows(state.slopes), self.prior.log_label_weights(state.finite, self.items.sizes)
        inputs = (state.labels, state.statistics, state.counts, state.concentration, log_v)
        labels = scan(self.items.family, rows, *inputs, rng.uniform(state.labels.shape))
        statistics, counts = passes.tally(rows, labels, self.prior.size)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def split_merge(self, state: Chain, rng: Rng, heat: float = 0.0) -> Chain:
        rows = self.rows(state.slopes)
        # A missing cluster soon splits off, but a surplus one in a row of overlapping clusters can stay for good.
        fee = heat * FEE * rows.count if self.regression else 0.0
        prior = self.prior.label_prior(state.finite, self.items.sizes, fee=fee)
        items = self.items.for_split_merge(rows, self._coordinates(rows), len(state.labels))
        labels, statistics, counts = split_merge(
            items, state.labels, state.statistics, state.counts, prior, rng, heat > 0
        )
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def divide(self, state: Chain, rng: Rng) -> Chain:
        rows, prior = self.rows(state.slopes), self.prior.label_prior(state.finite, self.items.sizes)
        labels, log_ratio = self.items.divide(rows, state.labels, self.prior.size, rng, ordered=False)
        new = Chain(labels, *passes.tally(rows, labels, self.prior.size), *state[3:])
        return choose(
            rng.accept(log_ratio + prior.log_density(new.counts) - prior.log_density(state.counts)), new, state
        )

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = self.prior.traces(state.finite)
        if self.regression:
            traces["coefficients"] = state.slopes * self.regression.scaling.spread
        labels = self.items.rows.in_table_order(state.labels.to(label_dtype(self.prior.size)))
        return Draws({"observations": labels}, traces), state.log_densities

    def rows(self, slopes: Tensor) -> Rows:
        return self.regression.rows(slopes) if self.regression else self.items.rows

    def _draw_slopes(self, state: Chain, atoms: Tensor, rng: Rng) -> Tensor:
        return self.regression.draw(state.labels, atoms, rng) if self.regression else state.slopes

    def _stops(self, phase: Phase) -> int:
        """Of this sweep's slide. It sums the labels out, so it must be followed by a fresh draw of them."""
        if self.marginal or not is_due(phase, 2, self.every):
            return 0
        if self.every == EVERY:
            return STOPS
        return STOPS if (phase.sweep - 2) % (self.every * (1 if phase.settling else 4)) == 0 else 1

    def _coordinates(self, rows: Rows) -> Tensor:
        if self.regression is None:
            return self.items.coordinates
        features = rows.features(slice(None)).double()
        return features[..., 1:2] / features[..., :1]


def _eased(concentration: Tensor, phase: Phase) -> Tensor:
    """A tiny γ would freeze the start's choice of atoms for each group, so warm-up lowers it gradually from 0.3."""
    return concentration.clamp(min=0.3 * 1e-3 ** (1 - phase.heat)) if phase.settling else concentration
