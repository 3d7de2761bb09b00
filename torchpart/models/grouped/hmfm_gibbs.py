"""The HMFM's samplers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.mcmc.tensor_split_merge import EVERY, is_due, split_merge
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.regression import Regression
from torchpart.models.grouped.slide import STOPS, slide
from torchpart.ops import mixture as passes
from torchpart.ops.batch import label_dtype
from torchpart.ops.random import ABSENT, Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import Finite, FiniteMixture

FIRST_CONCENTRATION, LAST_CONCENTRATION = 0.3, 3e-4
"""A tiny γ would freeze the start's choice of atoms for each group. So during adaptation the weights are drawn with γ
raised to a floor, which falls from the first of these to the last."""


class HmfmState(NamedTuple):
    labels: Tensor  # [chain, item]
    statistics: Tensor  # [chain, slot, feature], of the residuals
    counts: Tensor  # [chain, group, slot]
    log_densities: Tensor  # [chain, item]
    slopes: Tensor  # [chain, group, covariate]
    components: Tensor  # the fields of `Finite`
    rate: Tensor
    concentration: Tensor
    offsets: Tensor  # of `Rounding`

    @property
    def finite(self) -> Finite:
        return Finite(self.components, self.rate, self.concentration)


class HmfmGibbs(Sampler[HmfmState]):
    state_type = HmfmState

    def __init__(self, items: GroupedItems, prior: FiniteMixture, regression: Regression | None) -> None:
        self.items, self.prior, self.regression, self.compiled = items, prior, regression, items.rows.compiled
        design, groups = items.data._design, items.data._group_ids
        covariates = design.names if design else []
        self.chain_bytes = items.chain_bytes(prior.size) + 24 * items.rows.count * len(covariates) ** 2
        # With many groups, M, γ and Λ cost as much as the labels, and mix far faster.
        self.pause = 4 if len(groups) > 8 else 1
        self.every = EVERY * (2 if items.rows.count > 1000 else 1)
        self.period = 4 * self.every
        coefficients = [f"{group}, {name}" for group in groups for name in covariates]
        self.trace_axes = {"concentration": groups, "coefficients": coefficients}

    def start(self, chains: int, rng: Rng) -> HmfmState:
        groups = self.items.rows.groups
        finite = self.prior.start(chains, groups, rng)
        slopes = self.regression.start(chains, rng) if self.regression else finite.rate.new_zeros(chains, groups, 0)
        offsets = self.items.rounding.start(chains, rng)
        rows = self.rows(slopes, offsets)
        labels = starting_labels(self._coordinates(rows), self.prior.size, chains, rng)
        sums = passes.tally(rows, labels, self.prior.size)
        return HmfmState(labels, *sums, torch.zeros_like(labels, dtype=torch.float64), slopes, *finite, offsets)

    def sweep(self, state: HmfmState, rng: Rng, phase: Phase) -> HmfmState:
        if splits := is_due(phase, every=self.items.every):
            state = self.split_merge(state, rng, phase.settling)
        if splits or phase.sweep % self.pause == 0:  # that move sums M out, so it must be drawn again
            state = state._replace(**self.prior.update(state.finite, state.counts, self.items.sizes, rng)._asdict())
        atoms, gamma = self.items.family.draw(state.statistics, rng), _eased(state.concentration, phase)
        active = self.prior.active(state.finite, state.counts, rng)
        log_weights = self.prior.draw(state.finite._replace(concentration=gamma), state.counts, active, rng)
        return self.draw_labels(state, atoms, log_weights, rng, phase)

    def draw_labels(self, state: HmfmState, atoms: Tensor, log_weights: Tensor, rng: Rng, phase: Phase) -> HmfmState:
        """The true values or the slopes, given the labels; and then the labels."""
        offsets = self.items.rounding.draw(state.offsets, atoms, state.labels, rng, phase.effort)
        slopes = self._draw_slopes(state, atoms, rng)
        if self.regression and (stops := self._stops(phase)):
            gamma, active = _eased(state.concentration, phase), log_weights[:, 0] > 0.75 * ABSENT
            slopes, log_weights = slide(self.regression, slopes, atoms, active, log_weights, gamma, rng, stops)
        drawn = self.items.rounding.draw_labels(self.rows(slopes, offsets), atoms, log_weights, rng, phase.effort)
        return state._replace(slopes=slopes, offsets=offsets, **drawn._asdict())

    def split_merge(self, state: HmfmState, rng: Rng, eager: bool = False) -> HmfmState:
        rows = self.rows(state.slopes, state.offsets)
        prior = self.prior.label_prior(state.finite, self.items.sizes)
        items = self.items.for_split_merge(rows, self._coordinates(rows), len(state.labels))
        labels, statistics, counts = split_merge(items, state.labels, state.statistics, state.counts, prior, rng, eager)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def observe(self, state: HmfmState) -> tuple[Draws, Tensor]:
        traces = self.prior.traces(state.finite)
        if self.regression:
            traces["coefficients"] = state.slopes * self.regression.scaling.spread
        labels = self.items.rows.in_table_order(state.labels.to(label_dtype(self.prior.size)))
        return Draws({"observations": labels}, traces), state.log_densities

    def rows(self, slopes: Tensor, offsets: Tensor) -> Rows:
        return self.regression.rows(slopes) if self.regression else self.items.rounding.rows(offsets)

    def _draw_slopes(self, state: HmfmState, atoms: Tensor, rng: Rng) -> Tensor:
        return self.regression.draw(state.labels, atoms, rng) if self.regression else state.slopes

    def _stops(self, phase: Phase) -> int:
        """Of this sweep's slide. It sums the labels out, so it must be followed by a fresh draw of them."""
        if not is_due(phase, 2, self.every):
            return 0
        if self.every == EVERY:
            return STOPS
        return STOPS if (phase.sweep - 2) % (self.every * (1 if phase.settling else 4)) == 0 else 1

    def _coordinates(self, rows: Rows) -> Tensor:
        if self.regression is None:
            return self.items.coordinates
        features = rows.features(slice(None)).double()
        return features[..., 1:2] / features[..., :1]


class HmfmCollapsed(Collapsed[HmfmState], HmfmGibbs):
    def sweep(self, state: HmfmState, rng: Rng, phase: Phase) -> HmfmState:
        moved = self.collapsed_passes(state, rng, phase.effort)
        state = state._replace(labels=moved.labels, **Finite.of(moved.urn)._asdict())
        return self.draw_labels(state, moved.atoms, moved.log_weights, rng, phase)

    def collapsed_passes(self, state: HmfmState, rng: Rng, effort: Effort) -> Outcome:
        rows, urn = self.rows(state.slopes, state.offsets), self.prior.urn(state.finite)
        return self.items.collapsed_passes(urn, rows, state.labels, self.prior.size, effort, rng)


def _eased(concentration: Tensor, phase: Phase) -> Tensor:
    floor = FIRST_CONCENTRATION**phase.heat * LAST_CONCENTRATION ** (1 - phase.heat)
    return concentration.clamp(min=floor) if phase.settling else concentration
