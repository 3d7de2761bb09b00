"""The HMFM's samplers. Two of their moves change a group's weights and slopes with the labels summed out.

Under a small γ a group all but never takes up or drops an atom, and its slopes are pinned to the atoms that it has.

A *reweighting* is a Metropolis-Hastings step that shares out two neighbouring atoms' weight afresh. It proposes the
share from its Beta(γ, γ) prior or from a uniform law, and so can empty an atom or fill one. Its ratio is that of the
likelihoods, times that of prior over proposal.

A *shift* is nonequilibrium candidate Monte Carlo (Nilmeier et al., 2011). It carries the slopes along a line in small
steps, with reweightings between them so that the weights keep up. Its log ratio is that of the slopes' prior, plus the
sum of the steps' changes in log likelihood, so the valleys between the slopes' modes cost nothing.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.backends.passes import sum_by_group, work_of
from torchpart.collapsed.rows.engine import Outcome
from torchpart.collapsed.urns.dirichlet import FiniteUrn, finite_after, finite_urn
from torchpart.data.grouped import GroupedData
from torchpart.errors import InputError
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.kernels.scaling import moments
from torchpart.models.grouped.sampler import MANY_ITEMS, GroupedItems, MixtureSampler
from torchpart.moves.latent import FILLED
from torchpart.moves.sampler import Move, Phase
from torchpart.moves.split_merge import EVERY, costly_move
from torchpart.moves.starts import starting_labels
from torchpart.ops.batch import gather_rows, one_hot, select
from torchpart.ops.random import LEAST_PRESENT, LEAST_SCALE, Rng
from torchpart.ops.rows import Rows
from torchpart.ops.walk import Walk
from torchpart.priors.finite import Finite, FiniteMixture, active_slots
from torchpart.priors.weights import LabelPrior
from torchpart.settings import Settings, array_of, number, positive, setting

STOPS, REWEIGHTINGS = 12, 40
"""A shift stops this many times, for this many reweightings each."""
FIRST_CONCENTRATION, LAST_CONCENTRATION = 0.3, 3e-4
"""A tiny γ would freeze the start's choice of atoms for each group. So during adaptation the weights are drawn with γ
raised to a floor, which falls from the first of these to the last."""
HYPERPARAMETERS_EVERY, MANY_GROUPS = 4, 8
"""With many groups, M, γ and Λ cost as much as the labels, and mix far faster, so they skip some sweeps."""
SHIFT_TURN, WHOLE_SHIFT_EVERY = 2, 4
"""A shift comes in a sweep that has no split-merge. On many items most have one stop, and one in so many is whole."""


@dataclass(frozen=True, kw_only=True)
class Coefficients(Settings):
    """Each coefficient is N(`mean`, `variance`), independently: numbers, or one for each coded covariate."""

    mean: Any = setting(array_of(number), 0.0)
    variance: Any = setting(array_of(positive))

    def checked_resolve(self, data: GroupedData) -> Self:
        assert data.design is not None
        names = data.design.names
        for key, value in self.to_table().items():
            if isinstance(value, list) and (len(value) != len(names) or isinstance(value[0], list)):
                raise InputError(f"model.coefficients.{key} must be one number, or one for each of {', '.join(names)}.")
        # A priori, one standard deviation of a covariate moves the value by about one of its own.
        return self.with_defaults(variance=moments(data.variables)[1] / data.design.values.var(0))


class GroupRegression:
    """A regression for each group under a Gaussian mixture's intercepts (Colombi et al., equation 18).

    `slopes` [chain, group, covariate] are in the kernel's coordinate z.

    An item enters through a few sums over its rows. They have the item as their last axis, along which work is fastest.
    A row without its value adds nothing to them.
    """

    def __init__(self, items: GroupedItems, prior: Coefficients) -> None:
        family, design, self.base = items.family, items.design, items.rows
        assert isinstance(family, NormalGamma) and design is not None
        self.scaling, x = family.scaling, design.values.to(self.base.device)
        z, size = self.scaling(items.data.variables.values.to(x.device)), x.shape[1]
        products = torch.cat([torch.ones_like(z), z, z * z, x, x * z, (x[:, :, None] * x[:, None]).flatten(1)], 1)
        sums = items.sum_by_item(products.masked_fill(z.isnan(), 0)).T.contiguous()
        (self.count, self.z, self.zz), self.x, self.xz, xx = sums.split([3, size, size, size**2])
        self.xx = xx.unflatten(0, (size, size))
        mean, variance = (z.new_tensor(moment, device="cpu").expand(size) for moment in (prior.mean, prior.variance))
        self.mean = self.scaling.slope(mean)
        self.deviation = self.scaling.slope(variance.sqrt())
        # The step in each slope that moves the units of high and low x apart by 1; for an indicator, exactly.
        above = x > x.mean(0)
        self.reach = 1 / ((x * above).sum(0) / above.sum(0) - (x * ~above).sum(0) / (~above).sum(0))

    def start(self, chains: int, rng: Rng) -> Tensor:
        """From each group's own regression, with an intercept, a residual variance of 1, and one row for each item."""
        sums = (self.count, self.z, self.x, self.xz, self.xx)
        items, z, x, xz, xx = (self._by_group((total / self.count.clamp(min=1))[None]) for total in sums)
        items = items.clamp(min=1)
        gram = xx - x[..., None] * x[..., None, :] / items[..., None, None]
        return self._draw(gram.expand(chains, -1, -1, -1), xz - x * (z / items)[..., None], rng)

    def rows(self, slopes: Tensor) -> Rows:
        """The items, with the features of their residuals."""
        return self.base.with_features(self._features(self._by_item(slopes)).mT)

    def path(self, slopes: Tensor, step: Tensor) -> Tensor:
        """[chain, power, feature, item]: those features at `slopes` + t `step`, as a quadratic in t."""
        item_slopes, step = self._by_item(slopes), self._by_item(step)
        path = item_slopes.new_zeros(len(item_slopes), 3, 3, self.base.count)
        pulled = _dot(step[:, None], self.xx)
        path[:, 0] = self._features(item_slopes)
        path[:, 1, 1] = -_dot(step, self.x)
        path[:, 1, 2] = 2 * (_dot(item_slopes, pulled) - _dot(step, self.xz))
        path[:, 2, 2] = _dot(step, pulled)
        return path

    def draw(self, labels: Tensor, atoms: Tensor, rng: Rng) -> Tensor:
        """From the slopes' Gaussian conditional, given the atoms' coefficients."""
        pull = atoms[..., 1].gather(1, labels)[:, None]  # μ / σ²
        precision = -2 * atoms[..., 2].gather(1, labels)[:, None]
        cross = (precision * self.xz).addcmul_(pull, self.x, value=-1)
        return self._draw(self._by_group(precision[:, None] * self.xx), self._by_group(cross), rng)

    def log_prior(self, slopes: Tensor) -> Tensor:
        """[chain, group]"""
        return ((slopes - self.mean) / self.deviation).square().sum(-1) / -2

    def _features(self, item_slopes: Tensor) -> Tensor:
        squares = _dot(item_slopes, _dot(item_slopes[:, None], self.xx).sub_(self.xz, alpha=2)).add_(self.zz)
        return torch.stack([self.count.expand_as(squares), self.z - _dot(item_slopes, self.x), squares], 1)

    def _by_item(self, slopes: Tensor) -> Tensor:
        return select(slopes.mT, self.base.group)

    def _by_group(self, values: Tensor) -> Tensor:
        """From [chain, ..., item] to [chain, group, ...]."""
        return sum_by_group(self.base, values.flatten(0, -2)).unflatten(0, values.shape[:-1]).movedim(-1, 1)

    def _draw(self, gram: Tensor, cross: Tensor, rng: Rng) -> Tensor:
        precision = self.deviation**-2
        root, _ = torch.linalg.cholesky_ex(gram + precision.diag_embed())
        solve = torch.linalg.solve_triangular
        whitened = solve(root, (cross + precision * self.mean)[..., None], upper=False)
        return solve(root.mT, whitened + rng.normal(whitened.shape), upper=True)[..., 0]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Along the covariates, the last axis but one. Summing over an axis of length 1 costs more than the product."""
    product = first * second
    return product.squeeze(-2) if product.shape[-2] == 1 else product.sum(-2)


def shift_coefficients(
    regression: GroupRegression, slopes: Tensor, atoms: Tensor, log_weights: Tensor, gamma: Tensor, rng: Rng, stops: int
) -> tuple[Tensor, Tensor]:
    """New slopes and log weights. With one stop the slopes stay, and there are only reweightings."""
    active = log_weights[:, 0] > LEAST_PRESENT
    order = (atoms[..., 1] / -atoms[..., 2]).masked_fill(~active, torch.inf).argsort(1)
    step = _step(regression, atoms, active, rng) if stops > 1 else torch.zeros_like(slopes)
    places = order[:, None].expand_as(log_weights)
    uniforms = rng.uniform((*slopes.shape[:2], stops, REWEIGHTINGS, 3))
    reweighted = log_weights.gather(2, places)
    path = regression.path(slopes, step)
    work = work_of(regression.base, Walk(path, gather_rows(atoms, order), reweighted, active.sum(1), gamma, uniforms))
    accept = rng.accept(work + regression.log_prior(slopes + step) - regression.log_prior(slopes))[..., None]
    return slopes + step * accept, torch.where(accept, log_weights.scatter(2, places, reweighted), log_weights)


def _step(regression: GroupRegression, atoms: Tensor, active: Tensor, rng: Rng) -> Tensor:
    """Of one slope in each group. The modes lie about as far apart as two narrow atoms, so that is how far it goes."""
    precision = (-2 * atoms[..., 2]).masked_fill(~active, LEAST_SCALE)
    means = atoms[..., 1] / precision * active
    size = (len(atoms), regression.base.groups)
    width = precision.amax(1, keepdim=True).rsqrt()
    first = rng.categorical(precision.log()[:, None].expand(*size, -1))
    gaps = means[:, None] - means.gather(1, first)[..., None]
    nearness = (precision.log()[:, None] - gaps.abs() / (2 * width[..., None])).scatter_(2, first[..., None], -100.0)
    gap = gaps.gather(2, rng.categorical(nearness)[..., None])[..., 0] * (rng.uniform(size) - 0.5).sign()
    distance = gap + width * rng.normal(size) * 10 ** -rng.uniform(size)
    covariate = one_hot(rng.integers(len(regression.reach), size), len(regression.reach))
    return distance[..., None] * covariate * regression.reach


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


class HmfmGibbs(MixtureSampler):
    state_type = HmfmState

    def __init__(self, items: GroupedItems, prior: FiniteMixture, regression: GroupRegression | None) -> None:
        super().__init__(items, prior.size)
        self.prior = prior
        self.regression = regression
        groups = items.data.group_ids
        covariates = items.design.names if items.design else []
        self.chain_bytes += 24 * items.rows.count * len(covariates) ** 2
        self.shift_every = EVERY * (2 if items.rows.count > MANY_ITEMS else 1)
        self.cycle = WHOLE_SHIFT_EVERY * self.shift_every if regression else 1
        coefficients = [f"{group}, {name}" for group in groups for name in covariates]
        self.trace_axes = {"concentration": groups, "coefficients": coefficients, FILLED: None}

    def start(self, chains: int, rng: Rng) -> HmfmState:
        groups = self.rows.groups
        finite = self.prior.start(chains, groups, rng)
        slopes = self.regression.start(chains, rng) if self.regression else finite.rate.new_zeros(chains, groups, 0)
        offsets = self.latent.start(chains, rng)
        rows = self.regression.rows(slopes) if self.regression else self.latent.rows(offsets)
        labels = starting_labels(self.coordinates(rows), self.slots, chains, rng)
        drawn = passes.allocation_of(rows, labels, self.slots)
        return HmfmState(**drawn._asdict(), slopes=slopes, **finite._asdict(), offsets=offsets)

    def tensor_moves(self) -> list[Move]:
        """The first has M summed out, so the second must follow it before any other move reads M."""
        split_merge = costly_move("split_merge", self.split_merge, self.items.every)
        every = HYPERPARAMETERS_EVERY if self.rows.groups > MANY_GROUPS else 1
        turns = math.gcd(every, split_merge.every), 0, math.gcd(every, split_merge.every // 2)
        return [
            split_merge,
            Move("hyperparameters", self.draw_hyperparameters, *turns),
            Move("labels", self.draw_labels),
        ]

    def stage(self, phase: Phase) -> Hashable | None:
        return None if phase.adapting else super().stage(phase)  # the floor on γ falls in every sweep

    def draw_hyperparameters(self, state: HmfmState, rng: Rng, phase: Phase) -> HmfmState:
        return state._replace(**self.prior.update(state.finite, state.counts, self.items.sizes, rng)._asdict())

    def draw_log_weights(self, state: HmfmState, rng: Rng, phase: Phase) -> Tensor:
        active = active_slots(state.components, state.counts, rng)
        eased = state.finite._replace(concentration=_eased(state.concentration, phase))
        return self.prior.draw(eased, state.counts, active, rng)

    def allocate(self, state: HmfmState, atoms: Tensor, log_weights: Tensor, rng: Rng, phase: Phase) -> HmfmState:
        """With a regression: the slopes given the labels, any shift with those summed out, and then the labels."""
        if self.regression is None:
            return super().allocate(state, atoms, log_weights, rng, phase)
        slopes = self.regression.draw(state.labels, atoms, rng)
        if stops := self._stops(phase):
            gamma = _eased(state.concentration, phase)
            slopes, log_weights = shift_coefficients(self.regression, slopes, atoms, log_weights, gamma, rng, stops)
        seen = self.regression.rows(slopes)
        drawn = self.latent.draw_labels(seen, state.offsets, atoms, log_weights, rng, phase.workload)
        return state._replace(slopes=slopes, **drawn._asdict())

    def label_prior(self, state: HmfmState) -> LabelPrior:
        return self.prior.label_prior(state.finite, self.items.sizes)

    def urn(self, state: HmfmState) -> FiniteUrn:
        return finite_urn(self.prior, state.finite)

    def after_passes(self, state: HmfmState, moved: Outcome, rng: Rng) -> tuple[HmfmState, Tensor]:
        return state._replace(**finite_after(moved.urn)._asdict()), moved.log_weights

    def traces(self, state: HmfmState) -> dict[str, Tensor]:
        slopes = {"coefficients": state.slopes * self.regression.scaling.spread} if self.regression else {}
        return self.prior.traces(state.finite) | slopes

    def log_likelihoods(self, state: HmfmState) -> Tensor:
        logs = state.log_densities
        return logs.masked_fill(self.regression.count == 0, 0) if self.regression else logs

    def rows_of(self, state: HmfmState) -> Rows:
        return self.regression.rows(state.slopes) if self.regression else super().rows_of(state)

    def coordinates(self, rows: Rows) -> Tensor:
        if self.regression is None:
            return super().coordinates(rows)
        features = rows.features(slice(None)).double()
        return features[..., 1:2] / features[..., :1].clamp(min=1)

    def _stops(self, phase: Phase) -> int:
        """Of this sweep's shift, which comes twice as often in adaptation."""
        since = phase.sweep - SHIFT_TURN
        if since % (self.shift_every // 2 if phase.adapting else self.shift_every):
            return 0
        is_whole = self.shift_every == EVERY or since % (self.shift_every if phase.adapting else self.cycle) == 0
        return STOPS if is_whole else 1


def _eased(concentration: Tensor, phase: Phase) -> Tensor:
    floor = FIRST_CONCENTRATION**phase.annealing * LAST_CONCENTRATION ** (1 - phase.annealing)
    return concentration.clamp(min=floor) if phase.adapting else concentration
