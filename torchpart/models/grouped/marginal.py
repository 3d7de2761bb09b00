"""The marginal sampler's scan: each item's label in turn, with the atoms, the weights and M integrated out.

An item joins slot k with weight (n_jk + γ_j) × its predictive density, times V(K + 1) / V(K) if the slot is empty.
"""

import math

import numpy as np
import torch
from numba import njit, prange
from numpy import ndarray
from torch import Tensor

from torchpart.kernels.base import Family
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.ops.batch import one_hot
from torchpart.ops.compiled import launch
from torchpart.ops.mixture import exponentiate_
from torchpart.ops.random import invert_cdf
from torchpart.ops.rows import Rows


def scan(
    family: Family,
    rows: Rows,
    labels: Tensor,  # [chain, item]
    statistics: Tensor,  # [chain, slot, feature]
    counts: Tensor,  # [chain, group, slot]
    concentration: Tensor,  # [chain, group]
    log_v: Tensor,  # [chain, K]: the prior of one labelling with K clusters, but for its counts' terms
    uniforms: Tensor,  # [chain, item]
) -> Tensor:
    """The new labels. Gaussians with independent variables have a compiled twin on the CPU."""
    labels, statistics, counts = (
        own.clone(memory_format=torch.contiguous_format) for own in (labels, statistics, counts)
    )
    rises = log_v.diff(dim=1, append=log_v[:, -1:])  # the last is for full slots, where none is empty to take it
    if rows.compiled and isinstance(family, NormalGamma):
        features = rows.features(slice(None)).reshape(-1, rows.count, rows.width)
        prior = (family.mean, family.precision, family.freedom, family.scale)
        launch(_scan, features, rows.group, labels, statistics, counts, concentration, rises, uniforms, *prior)
        return labels
    sizes = counts.sum(1)
    for item in range(rows.count):
        x, group = rows.features(slice(item, item + 1)).double(), rows.group[item : item + 1]
        own = one_hot(labels[:, item], sizes.shape[1])
        sizes -= own
        occupied = sizes > 0
        statistics = (statistics - own[..., None] * x) * occupied[..., None]
        before, after = family.log_marginal(torch.stack([statistics, statistics + x]))
        weights = (
            (counts.index_select(1, group)[:, 0] - own + concentration.index_select(1, group)).log() + after - before
        )
        weights += rises.gather(1, occupied.sum(1, keepdim=True)) * ~occupied
        exponentiate_(weights)
        labels[:, item] = invert_cdf(weights.cumsum(1), uniforms[:, item])
        new = one_hot(labels[:, item], sizes.shape[1])
        sizes += new
        statistics += new[..., None] * x
        counts.index_add_(1, group, (new - own)[:, None])
    return labels


@njit(cache=True, error_model="numpy")
def _log_marginal(sums: ndarray, x: ndarray, mean: ndarray, precision: float, freedom: float, scale: ndarray) -> float:
    """Of `sums + x`, but for a constant and a term that is linear in the count."""
    count, size = sums[0] + x[0], len(mean)
    half = (freedom + count) / 2
    total = size * (math.lgamma(half) - math.log(precision + count) / 2)
    for variable in range(size):
        average = (sums[1 + variable] + x[1 + variable]) / max(count, 1e-12)
        scatter = sums[1 + size + variable] + x[1 + size + variable] - count * average**2
        shrinkage = precision * count / (precision + count) * (average - mean[variable]) ** 2
        total -= half * math.log(scale[variable] + scatter + shrinkage)
    return total


@njit(cache=True, error_model="numpy")
def _scan_chain(
    features: ndarray,
    groups: ndarray,
    labels: ndarray,
    statistics: ndarray,
    counts: ndarray,
    concentration: ndarray,
    rises: ndarray,
    uniforms: ndarray,
    prior: tuple[ndarray, float, float, ndarray],
) -> None:
    sizes, nothing = counts.sum(0), np.zeros(features.shape[1])
    marginals = np.array([_log_marginal(sums, nothing, *prior) for sums in statistics])
    of_nothing, weights = _log_marginal(nothing, nothing, *prior), np.empty(len(sizes))
    for item, group in enumerate(groups):
        x, slot = features[item], labels[item]
        for change in (-1, 1):
            sizes[slot] += change
            counts[group, slot] += change
            for f in range(len(x)):
                statistics[slot, f] = statistics[slot, f] + change * x[f] if sizes[slot] else 0.0
            marginals[slot] = _log_marginal(statistics[slot], nothing, *prior)
            if change == 1:
                break
            alone = math.log(concentration[group]) + _log_marginal(nothing, x, *prior) - of_nothing
            weights[:] = alone + rises[np.count_nonzero(sizes)]
            for k in range(len(sizes)):
                if sizes[k]:
                    joined = _log_marginal(statistics[k], x, *prior) - marginals[k]
                    weights[k] = math.log(counts[group, k] + concentration[group]) + joined
            peak, total = weights.max(), 0.0
            for k in range(len(sizes)):
                total += math.exp(max(weights[k] - peak, -80.0))
                weights[k] = total
            slot = labels[item] = min(len(sizes) - 1, np.searchsorted(weights, (1 - uniforms[item]) * total))


@njit(cache=True, error_model="numpy", parallel=True)
def _scan(
    features: ndarray,
    groups: ndarray,
    labels: ndarray,
    statistics: ndarray,
    counts: ndarray,
    concentration: ndarray,
    rises: ndarray,
    uniforms: ndarray,
    mean: ndarray,
    precision: float,
    freedom: float,
    scale: ndarray,
) -> None:
    for b in prange(len(labels)):
        x = features[np.int64(b) % len(features)]
        _scan_chain(
            x,
            groups,
            labels[b],
            statistics[b],
            counts[b],
            concentration[b],
            rises[b],
            uniforms[b],
            (mean, precision, freedom, scale),
        )
