"""The Numba twin, for the CPU, of the pass in `structured`, which defines it and its letters.

It takes one group at a time through every step, while that group's d and m are in the cache.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy import ndarray
from torch import Tensor

from torchpart.ops.compiled import DEEP_FLOOR, LOG_FLOOR
from torchpart.ops.jit import allocating, for_lanes
from torchpart.ops.lanes import STRIP, exponent, fraction, load_strip, log, splat_strip, store_strip
from torchpart.ops.matrices import exponentiate, multiply, padded, scratch
from torchpart.ops.random import LOG_ZERO
from torchpart.ops.rows import MAX_CHUNKS, MAX_STORED_FEATURES, Rows
from torchpart.ops.threads import share_out

TILE = 256
"""The most rows whose d and m are held at once. A longer group's are worked out twice."""
NEGLIGIBLE_SHARE = 1e-9
"""A group adds nothing to the sums of a cluster that it is less likely than this to join. The bound is unaffected."""
CHUNK_ROWS = 4096
"""About how many rows a task has, until there are `MAX_CHUNKS` tasks for each member of the batch."""
BLOCK_FEATURES = 2**22
"""Where a table's features are not stored, about this many are worked out at a time."""


class _Factors(NamedTuple):
    """The global factors, [batch, ...] or of one member, as padded matrices."""

    coefficients: ndarray  # [feature, atom]
    log_pi: ndarray  # [1, cluster]
    weights: ndarray  # [cluster, atom]: w
    weights_by_atom: ndarray  # [atom, cluster]


class _Work(NamedTuple):
    densities: ndarray  # [row, atom]: d
    mixed: ndarray  # [row, cluster]: m, and then ρ / m
    marginals: ndarray  # [row, atom]
    shares: ndarray  # [1, cluster]: log ρ, and then ρ
    numbers: ndarray  # 0, 1, 2, ...
    likely: ndarray  # the clusters whose share is not negligible


@for_lanes
def _mix(x: ndarray, factors: _Factors, work: _Work) -> float:
    """d and m for rows with the features x. Returns the log of the product of the scales that they are relative to."""
    rows, atoms = work.numbers[: len(x)], work.numbers[: len(factors.weights_by_atom)]
    multiply(work.densities, x, factors.coefficients, rows, work.numbers[: x.shape[1]], False)
    log_scale = exponentiate(work.densities, len(x), DEEP_FLOOR)
    multiply(work.mixed, work.densities, factors.weights_by_atom, rows, atoms, False)
    return log_scale


@for_lanes
def _add_log_mixed(rows: int, work: _Work) -> None:
    """To `shares`. The product over the rows is kept as a fraction and a power of 2, so that one log serves."""
    for column in range(0, work.shares.shape[1], STRIP):
        product, power = splat_strip(1.0), splat_strip(0.0)
        for row in range(rows):
            product *= load_strip(work.mixed, row, column)
            power += exponent(product)
            product = fraction(product)
        store_strip(work.shares, 0, column, load_strip(work.shares, 0, column) + log(product) + power * math.log(2))


@for_lanes
def _normalise(work: _Work, memberships: ndarray) -> tuple[float, int]:
    """From log ρ to ρ. Returns the log normaliser, and how many clusters are `likely`."""
    peak, total, count = exponentiate(work.shares, 1, LOG_FLOOR), 0.0, 0
    for cluster in range(len(memberships)):
        total += work.shares[0, cluster]
    scale = 1.0 / total
    for cluster in range(len(memberships)):
        share = work.shares[0, cluster] = memberships[cluster] = work.shares[0, cluster] * scale
        work.likely[count] = cluster
        count += share > NEGLIGIBLE_SHARE
    return peak + math.log(total), count


@for_lanes
def _add_sums(x: ndarray, factors: _Factors, work: _Work, count: int, statistics: ndarray, counts: ndarray) -> None:
    """`statistics` are [feature, atom]. The `counts` [cluster, atom] still lack their factor w."""
    rows, likely = work.numbers[: len(x)], work.likely[:count]
    for row in range(len(x)):
        for column in range(0, work.mixed.shape[1], STRIP):
            ratio = load_strip(work.shares, 0, column) / load_strip(work.mixed, row, column)
            store_strip(work.mixed, row, column, ratio)
    multiply(counts, work.mixed.T, work.densities, likely, rows, True)
    multiply(work.marginals, work.mixed, factors.weights, rows, likely, False)
    for row in range(len(x)):
        for column in range(0, work.marginals.shape[1], STRIP):
            marginal = load_strip(work.marginals, row, column) * load_strip(work.densities, row, column)
            store_strip(work.marginals, row, column, marginal)
    multiply(statistics, x.T, work.marginals, work.numbers[: x.shape[1]], rows, True)


@for_lanes
def _group(
    x: ndarray, factors: _Factors, work: _Work, statistics: ndarray, counts: ndarray, memberships: ndarray
) -> float:
    """One group's ρ and its part of the sums. Returns its part of the bound."""
    log_scale = 0.0
    for column in range(0, work.shares.shape[1], STRIP):
        store_strip(work.shares, 0, column, load_strip(factors.log_pi, 0, column))
    for start in range(0, len(x), TILE):
        log_scale += _mix(x[start : start + TILE], factors, work)
        _add_log_mixed(min(TILE, len(x) - start), work)
    log_normaliser, likely = _normalise(work, memberships)
    for start in range(0, len(x), TILE):
        if len(x) > TILE:
            _mix(x[start : start + TILE], factors, work)
        _add_sums(x[start : start + TILE], factors, work, likely, statistics, counts)
    return log_scale + log_normaliser


@allocating
def _work(width: int, atoms: int, clusters: int) -> _Work:
    numbers = np.empty(max(TILE, width, atoms), np.uint64)  # unsigned, so that Numba tests no index for its sign
    for number in range(len(numbers)):
        numbers[number] = number
    densities, marginals, likely = scratch(TILE, atoms), scratch(TILE, atoms), np.empty(clusters, np.uint64)
    return _Work(densities, scratch(TILE, clusters), marginals, scratch(1, clusters), numbers, likely)


@njit(cache=True, error_model="numpy", nogil=True)
def _expect(
    first: int,
    stop: int,
    features: ndarray,
    group_starts: ndarray,
    chunk_starts: ndarray,
    batched: _Factors,
    statistics: ndarray,
    counts: ndarray,
    memberships: ndarray,
    bound: ndarray,
) -> None:
    """A task is one chunk of groups for one member of the batch. `features` start at the first chunk's first row."""
    work = _work(features.shape[1], batched.weights.shape[2], batched.log_pi.shape[2])
    offset = group_starts[chunk_starts[0]]
    for task in range(first, stop):
        chunk, b = divmod(task, len(bound))
        factors = _Factors(batched.coefficients[b], batched.log_pi[b], batched.weights[b], batched.weights_by_atom[b])
        total = 0.0
        for group in range(chunk_starts[chunk], chunk_starts[chunk + 1]):
            x = features[group_starts[group] - offset : group_starts[group + 1] - offset]
            total += _group(x, factors, work, statistics[b, chunk], counts[b, chunk], memberships[b, group])
        bound[b, chunk] += total


def can_read(rows: Rows) -> bool:
    return rows.compiled if rows.is_stored else rows.suits_loops and rows.longest * rows.width <= MAX_STORED_FEATURES


def expect(rows: Rows, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> tuple[Tensor, ...]:
    (batch, clusters, atoms), starts = log_omega.shape, rows.group_starts
    weights, by_feature = log_omega.clamp(min=DEEP_FLOOR).exp_(), padded(coefficients.mT)
    by_feature[:, 0, atoms:] = LOG_ZERO  # feature 0 is 1, so the padding has no density
    matrices = (by_feature, padded(log_pi, LOG_ZERO), padded(weights), padded(weights.mT, 1.0))
    factors = _Factors(*(matrix.contiguous().numpy() for matrix in matrices))

    chunks = min(MAX_CHUNKS, 1 + rows.count // CHUNK_ROWS)
    chunks += chunks % 2 * (chunks > 1)  # so that two threads have equal shares of one restart
    statistics, counts = (
        weights.new_zeros(batch, chunks, size, by_feature.shape[2]) for size in (rows.width, clusters)
    )
    memberships, bound = weights.new_empty(batch, rows.groups, clusters), weights.new_zeros(batch, chunks)
    blocks = _runs(starts, 0, rows.groups, 1 if rows.is_stored else 1 + rows.count * rows.width // BLOCK_FEATURES)
    for first, stop in pairwise(blocks):
        if first < stop:
            features = rows.features(slice(starts[first], starts[stop]))
            nanoseconds = batch * len(features) * atoms * (1 + (rows.width + clusters) / 10)
            layout = (features, starts, _runs(starts, first, stop, chunks))
            share_out(_expect, batch * chunks, nanoseconds, *layout, factors, statistics, counts, memberships, bound)
    return statistics.sum(1)[..., :atoms].mT, counts.sum(1)[..., :atoms] * weights, memberships, bound.sum(1)


def _runs(starts: ndarray, first: int, stop: int, count: int) -> ndarray:
    """[count + 1]: the bounds of runs of the groups from `first` to `stop`, with about as many rows in each."""
    return starts.searchsorted(starts[first] + (starts[stop] - starts[first]) * np.arange(count + 1) // count)
