"""Moves on each group's weights and slopes together, given the atoms and with the labels summed out.

Under a small γ a group all but never takes up or drops an atom, and its slopes are pinned to the atoms that it has.

A *reweighting* is a Metropolis-Hastings step that shares out two neighbouring atoms' weight afresh. It proposes the
share from its Beta(γ, γ) prior or from a uniform law, and so can empty an atom or fill one. Its ratio is that of the
likelihoods, times that of prior over proposal.

A *shift* is nonequilibrium candidate Monte Carlo (Nilmeier et al., 2011). It carries the slopes along a line in small
steps, with reweightings between them so that the weights keep up. Its log ratio is that of the slopes' prior, plus the
sum of the steps' changes in log likelihood, so the valleys between the slopes' modes cost nothing.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.models.grouped.regression import GroupRegression
from torchpart.ops.batch import gather_rows, one_hot, select
from torchpart.ops.caching import cached
from torchpart.ops.compiled import DEEP_FLOOR
from torchpart.ops.jit import allocating, rows_at
from torchpart.ops.lanes import LANES, exp, exponent, fraction, load, log, maximum, splat, store, total
from torchpart.ops.matrices import scratch
from torchpart.ops.mixture import exponentiate_, sum_by_group
from torchpart.ops.random import LEAST_PRESENT, LEAST_SCALE, Rng
from torchpart.ops.rows import Rows
from torchpart.ops.threads import Array, share_out

STOPS, REWEIGHTINGS = 12, 40
"""A shift stops this many times, for this many reweightings each."""
REACH = 3
"""An atom is paired with this many of the next, in the order of their means."""
_SLIGHT = 1e-9
"""Two atoms with less weight than this between them are left alone."""
_NO_CHANGE = 1e-100
"""So is a proposal that would move less than this."""
_LEAST_RATIO = 1e-16
"""What rounding leaves of a density when the only atom that explains an item is emptied."""


class Walk(NamedTuple):
    """One shift of each group's slopes, in each chain."""

    path: Array  # [chain, power, feature, item]: the items' features are a quadratic in the way gone, from 0 to 1
    atoms: Array  # [chain, slot, feature], the first `components` of them in the order of their means
    log_weights: Array  # [chain, group, slot], which are changed in place
    components: Array  # [chain]
    gamma: Array  # [chain, group]
    uniforms: Array  # [chain, group, stop, reweighting, 3]


def shift_coefficients(
    regression: GroupRegression, slopes: Tensor, atoms: Tensor, log_weights: Tensor, gamma: Tensor, rng: Rng, stops: int
) -> tuple[Tensor, Tensor]:
    """New slopes and log weights. With one stop the slopes stay, and there are only reweightings."""
    active = log_weights[:, 0] > LEAST_PRESENT
    order = (atoms[..., 1] / -atoms[..., 2]).masked_fill(~active, torch.inf).argsort(1)
    step = _step(regression, atoms, active, rng) if stops > 1 else torch.zeros_like(slopes)
    places = order[:, None].expand_as(log_weights)
    uniforms = rng.uniform((*slopes.shape[:2], stops, REWEIGHTINGS, 3))
    reweighted, path = log_weights.gather(2, places), regression.path(slopes, step)
    work = work_of(regression.base, Walk(path, gather_rows(atoms, order), reweighted, active.sum(1), gamma, uniforms))
    accept = rng.accept(work + regression.log_prior(slopes + step) - regression.log_prior(slopes))[..., None]
    return slopes + step * accept, torch.where(accept, log_weights.scatter(2, places, reweighted), log_weights)


def _step(regression: GroupRegression, atoms: Tensor, active: Tensor, rng: Rng) -> Tensor:
    """Of one slope in each group. The modes lie about as far apart as two narrow atoms, so that is how far it goes."""
    precision = (-2 * atoms[..., 2]).masked_fill(~active, LEAST_SCALE)
    means, size = atoms[..., 1] / precision * active, (len(atoms), regression.base.groups)
    width = precision.amax(1, keepdim=True).rsqrt()
    first = rng.categorical(precision.log()[:, None].expand(*size, -1))
    gaps = means[:, None] - means.gather(1, first)[..., None]
    nearness = (precision.log()[:, None] - gaps.abs() / (2 * width[..., None])).scatter_(2, first[..., None], -100.0)
    gap = gaps.gather(2, rng.categorical(nearness)[..., None])[..., 0] * (rng.uniform(size) - 0.5).sign()
    distance = gap + width * rng.normal(size) * 10 ** -rng.uniform(size)
    covariate = one_hot(rng.integers(len(regression.reach), size), len(regression.reach))
    return distance[..., None] * covariate * regression.reach


def work_of(rows: Rows, walk: Walk) -> Tensor:
    """Take the walk. Returns the sum [chain, group] of its steps' changes in log likelihood."""
    path, atoms, log_weights, components, gamma, uniforms = walk
    work = torch.zeros_like(gamma)
    if rows.compiled:
        starts = torch.searchsorted(rows.group, torch.arange(rows.groups + 1))
        share_out(_walk, len(work), rows.count * uniforms[:, 0, ..., 0].numel(), starts, walk, work)
        return work

    def at(way: float) -> tuple[Tensor, Tensor, Tensor]:
        densities = (path[:, 0] + way * (path[:, 1] + way * path[:, 2])).mT @ atoms.mT
        inactive = torch.arange(atoms.shape[1], device=atoms.device) >= components[:, None, None]
        peak = exponentiate_(densities.masked_fill_(inactive, -torch.inf), DEEP_FLOOR)
        mixed = torch.linalg.vecdot(densities, log_weights.clamp(min=DEEP_FLOOR).exp().index_select(1, rows.group))
        return densities, mixed, sum_by_group(rows, mixed.log() + peak)

    work -= at(0)[2]
    for stop, reweightings in enumerate(uniforms.unbind(2)):
        densities, mixed, _ = at((stop + 0.5) / uniforms.shape[2])
        for which, share, threshold in reweightings.permute(2, 3, 0, 1):
            pick, kind = (which * components[:, None] * REACH).long(), (4 * share).floor()
            pair = torch.stack([pick // REACH, pick // REACH + 1 + pick % REACH], -1)
            exists = pair[..., 1] < components[:, None]
            pair = torch.where(kind[..., None] % 2 > 0, pair.flip(-1), pair).clamp(max=atoms.shape[1] - 1)
            old = log_weights.gather(2, pair)
            log_both = old.logsumexp(-1)
            log_small = (kind + 1 - 4 * share).log() / torch.where(kind < 2, gamma, 1) - math.log(2)
            new = log_both[..., None] + torch.stack([log_small, (-log_small.exp()).log1p()], -1)
            change = new[..., 0].exp() - old[..., 0].exp()
            contrast = -densities.gather(2, pair.index_select(1, rows.group)).diff()[..., 0]
            ratio = (1 + select(change, rows.group) * contrast / mixed).clamp(min=_LEAST_RATIO)
            gain = sum_by_group(rows, ratio.log())
            smalls = torch.stack([old.amin(-1) - log_both, log_small])
            doubled = ((1 - gamma) * (smalls + math.log(2))).clamp(max=700).exp()
            before, after = (gamma - 1) * (-smalls.exp()).log1p() - (gamma + doubled).log()
            possible = exists & (log_both >= math.log(_SLIGHT)) & (change.abs() >= _NO_CHANGE)
            accept = possible & (gain + after - before > (1 - threshold).log())
            mixed = torch.where(select(accept, rows.group), mixed * ratio, mixed)
            log_weights.scatter_(2, pair, torch.where(accept[..., None], new, old))
            work -= torch.where(accept, gain, 0)
    return work + at(1)[2]


@allocating
def _densities(x: ndarray, atoms: ndarray, weights: ndarray, way: float, densities: ndarray, mixed: ndarray) -> float:
    """Fill in the densities relative to each item's largest, and their mixture. Returns the log likelihood."""
    tiles, result = len(mixed), 0.0
    for tile in range(tiles):
        at = 9 * tile
        count = load(x, at)
        z = load(x, at + 1) + way * load(x, at + 4)
        zz = load(x, at + 2) + way * (load(x, at + 5) + way * load(x, at + 8))
        peak, mixture = splat(-np.inf), splat(0.0)
        for k in range(len(atoms)):
            log_density = atoms[k, 0] * count + atoms[k, 1] * z + atoms[k, 2] * zz
            store(densities, k * tiles + tile, log_density)
            peak = maximum(peak, log_density)
        for k in range(len(atoms)):
            density = exp(maximum(DEEP_FLOOR, load(densities, k * tiles + tile) - peak))
            store(densities, k * tiles + tile, density)
            mixture += weights[k] * density
        store(mixed, tile, mixture)
        result += total(log(mixture) + peak)
    return result


@allocating
def _reweight(
    densities: ndarray, mixed: ndarray, weights: ndarray, log_weights: ndarray, gamma: float, u: ndarray
) -> float:
    """Returns the change in log likelihood."""
    tiles, pick = len(mixed), np.int64(u[0] * len(weights) * REACH)
    a = pick // REACH
    b = a + 1 + pick % REACH
    if b >= len(weights) or weights[a] + weights[b] < _SLIGHT:
        return 0.0
    both = weights[a] + weights[b]
    # The smaller share is uniform up to 1/2 or, like the prior, has a log that is exponential.
    kind = np.int64(4 * u[1])
    log_small = math.log(kind + 1 - 4 * u[1]) / (gamma if kind < 2 else 1.0) - math.log(2)
    small = math.exp(max(log_small, DEEP_FLOOR))
    if kind % 2:
        a, b = b, a
    change = both * small - weights[a]
    if abs(change) < _NO_CHANGE:
        return 0.0
    product, powers = splat(1.0), splat(0.0)
    for tile in range(tiles):
        old = load(mixed, tile)
        new = old + change * (load(densities, a * tiles + tile) - load(densities, b * tiles + tile))
        product *= maximum(_LEAST_RATIO, new / old)
        powers += exponent(product)
        product = fraction(product)
    gain = total(log(product) + powers * math.log(2))
    log_both = math.log(both)
    old_small = min(log_weights[a], log_weights[b]) - log_both
    if gain + _log_importance(log_small, gamma) - _log_importance(old_small, gamma) <= math.log(1 - u[2]):
        return 0.0
    for tile in range(tiles):
        old = load(mixed, tile)
        new = old + change * (load(densities, a * tiles + tile) - load(densities, b * tiles + tile))
        store(mixed, tile, maximum(_LEAST_RATIO * old, new))
    weights[a], weights[b] = both * small, both * (1 - small)
    log_weights[a], log_weights[b] = log_both + log_small, log_both + math.log1p(-small)
    return gain


@allocating
def _log_importance(log_small: float, gamma: float) -> float:
    """The prior over the proposal, up to a constant."""
    doubled = log_small + math.log(2)
    of_large = (gamma - 1) * math.log1p(-math.exp(max(log_small, DEEP_FLOOR)))
    return of_large - math.log(gamma + math.exp(max(min((1 - gamma) * doubled, 700), DEEP_FLOOR)))


@allocating
def _walk_group(path: ndarray, atoms: ndarray, log_weights: ndarray, gamma: float, uniforms: ndarray) -> float:
    tiles, stops = -(-path.shape[2] // LANES), len(uniforms)
    x, densities, mixed = scratch(9 * tiles, LANES), scratch(len(atoms) * tiles, LANES), scratch(tiles, LANES)
    for entry in range(9):
        for item in range(path.shape[2]):
            x[9 * (item // LANES) + entry, item % LANES] = path[entry // 3, entry % 3, item]
    weights = np.exp(np.maximum(log_weights, DEEP_FLOOR))
    work = -_densities(x, atoms, weights, 0.0, densities, mixed)
    moves = np.any(path[1])
    for stop in range(stops):
        if moves:
            _densities(x, atoms, weights, (stop + 0.5) / stops, densities, mixed)
        for u in uniforms[stop]:
            work -= _reweight(densities, mixed, weights, log_weights, gamma, u)
    return work + _densities(x, atoms, weights, 1.0, densities, mixed) if moves else 0.0


@cached(error_model="numpy", nogil=True)
def _walk(first: int, stop: int, starts: ndarray, walks: Walk, work: ndarray) -> None:
    """The compiled twin of `work_of`."""
    for chain in range(first, stop):
        path, atoms, log_weights, size, gamma, uniforms = rows_at(walks, chain)
        for j in range(work.shape[1]):
            group_path = path[:, :, starts[j] : starts[j + 1]]
            work[chain, j] = _walk_group(group_path, atoms[:size], log_weights[j, :size], gamma[j], uniforms[j])
