"""The HMFM's samplers."""

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from torchpart.backends import passes
from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.imputation import FILLED
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.mcmc.tensor_split_merge import EVERY, is_due, split_merge
from torchpart.models.grouped.coefficient_shift import STOPS, shift_coefficients
from torchpart.models.grouped.items import MANY_ITEMS, GroupedItems
from torchpart.models.grouped.regression import GroupRegression
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import Finite, FiniteMixture

FIRST_CONCENTRATION, LAST_CONCENTRATION = 0.3, 3e-4
"""A tiny γ would freeze the start's choice of atoms for each group. So during adaptation the weights are drawn with γ
raised to a floor, which falls from the first of these to the last."""
HYPERPARAMETERS_EVERY, MANY_GROUPS = 4, 8
"""With many groups, M, γ and Λ cost as much as the labels, and mix far faster, so they skip some sweeps."""
SHIFT_TURN, WHOLE_SHIFT_EVERY = 2, 4
"""A shift comes in a sweep that has no split-merge. On many items most have one stop, and one in so many is whole."""


class HmfmState(NamedTuple):
    labels: Tensor  # [chain, item]
    statistics: Tensor  # [chain, slot, feature], of the residuals
    counts: Tensor  # [chain, group, slot]
    log_densities: Tensor  # [chain, item]
    slopes: Tensor  # [chain, group, covariate]
    components: Tensor  # the fields of `Finite`
    rate: Tensor
    concentration: Tensor
    offsets: Tensor  # the `Latent` values

    @property
    def finite(self) -> Finite:
        return Finite(self.components, self.rate, self.concentration)


class HmfmGibbs(Sampler[HmfmState]):
    state_type = HmfmState

    def __init__(self, items: GroupedItems, prior: FiniteMixture, regression: GroupRegression | None) -> None:
        self.items, self.prior, self.regression = items, prior, regression
        self.compiled = passes.runs_in_loops("draw", items.rows)
        design, groups = items.design, items.data._group_ids
        covariates = design.names if design else []
        self.chain_bytes = items.chain_bytes(prior.size) + 24 * items.rows.count * len(covariates) ** 2
        self.hyperparameters_every = HYPERPARAMETERS_EVERY if len(groups) > MANY_GROUPS else 1
        self.every = EVERY * (2 if items.rows.count > MANY_ITEMS else 1)
        self.period = WHOLE_SHIFT_EVERY * self.every
        coefficients = [f"{group}, {name}" for group in groups for name in covariates]
        self.trace_axes = {"concentration": groups, "coefficients": coefficients, FILLED: None}

    def start(self, chains: int, rng: Rng) -> HmfmState:
        groups = self.items.rows.groups
        finite = self.prior.start(chains, groups, rng)
        slopes = self.regression.start(chains, rng) if self.regression else finite.rate.new_zeros(chains, groups, 0)
        offsets = self.items.latent.start(chains, rng)
        rows = self.rows(slopes, offsets)
        labels = starting_labels(self._coordinates(rows), self.prior.size, chains, rng)
        drawn = passes.allocation_of(rows, labels, self.prior.size)
        return HmfmState(**drawn._asdict(), slopes=slopes, **finite._asdict(), offsets=offsets)

    def sweep(self, state: HmfmState, rng: Rng, phase: Phase) -> HmfmState:
        if splits := is_due(phase, every=self.items.every):
            state = self.split_merge(state, rng, phase.settling)
        if splits or phase.sweep % self.hyperparameters_every == 0:  # that move sums M out, so it must be drawn again
            state = state._replace(**self.prior.update(state.finite, state.counts, self.items.sizes, rng)._asdict())
        atoms, gamma = self.items.family.draw(state.statistics, rng), _eased(state.concentration, phase)
        active = self.prior.active(state.finite, state.counts, rng)
        log_weights = self.prior.draw(state.finite._replace(concentration=gamma), state.counts, active, rng)
        return self.draw_labels(state, atoms, log_weights, rng, phase)

    def stage(self, phase: Phase) -> Hashable | None:
        return None if phase.settling else super().stage(phase)  # the floor on γ falls in every sweep

    def draw_labels(self, state: HmfmState, atoms: Tensor, log_weights: Tensor, rng: Rng, phase: Phase) -> HmfmState:
        """The true values or the slopes, given the labels; and then the labels."""
        offsets = self.items.latent.draw(state.offsets, atoms, state.labels, rng, phase.effort)
        slopes = self.draw_slopes(state, atoms, rng)
        if self.regression and (stops := self._stops(phase)):
            gamma = _eased(state.concentration, phase)
            slopes, log_weights = shift_coefficients(self.regression, slopes, atoms, log_weights, gamma, rng, stops)
        seen = self.regression.rows(slopes) if self.regression else self.items.latent.seen(offsets)
        drawn = self.items.latent.draw_labels(seen, offsets, atoms, log_weights, rng, phase.effort)
        return state._replace(slopes=slopes, **drawn._asdict())

    def split_merge(self, state: HmfmState, rng: Rng, eager: bool = False) -> HmfmState:
        rows = self.rows(state.slopes, state.offsets)
        prior = self.prior.label_prior(state.finite, self.items.sizes)
        items = self.items.for_split_merge(rows, self._coordinates(rows), len(state.labels))
        labels, statistics, counts = split_merge(items, state.labels, state.statistics, state.counts, prior, rng, eager)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def observe(self, state: HmfmState) -> tuple[Draws, Tensor]:
        traces, logs = self.prior.traces(state.finite) | self.items.latent.traces(state.offsets), state.log_densities
        if self.regression:
            traces["coefficients"] = state.slopes * self.regression.scaling.spread
            logs = logs.masked_fill(self.regression.count == 0, 0)
        labels = self.items.rows.kept_labels(state.labels, self.prior.size)
        return Draws({"observations": labels}, traces), logs

    def rows(self, slopes: Tensor, offsets: Tensor) -> Rows:
        return self.regression.rows(slopes) if self.regression else self.items.latent.rows(offsets)

    def draw_slopes(self, state: HmfmState, atoms: Tensor, rng: Rng) -> Tensor:
        return self.regression.draw(state.labels, atoms, rng) if self.regression else state.slopes

    def _stops(self, phase: Phase) -> int:
        """Of this sweep's shift. It sums the labels out, so it must be followed by a fresh draw of them."""
        if not is_due(phase, SHIFT_TURN, self.every):
            return 0
        if self.every == EVERY:
            return STOPS
        is_whole = (phase.sweep - SHIFT_TURN) % (self.every if phase.settling else self.period) == 0
        return STOPS if is_whole else 1

    def _coordinates(self, rows: Rows) -> Tensor:
        if self.regression is None:
            return self.items.coordinates
        features = rows.features(slice(None)).double()
        return features[..., 1:2] / features[..., :1].clamp(min=1)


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
