"""Rows with gaps in the compiled passes of coordinate ascent, by Gaussian elimination of their missing variables.

With x = (1, z), an atom's log density is -x'Ax / 2, and its features are the upper triangle of xx'. Integrating over
x_k leaves the Schur complement of A_kk. Given the others, x_k is normal with mean -Σ_j A_kj x_j / A_kk and variance
1 / A_kk, which completes the sums of xx'. Atoms are on the last axis throughout, so that the loops use vectors.

Rows that lack the same variables share a pattern. Under each pattern an atom has coefficients of its own, with those
variables summed out, and sums of its own, which the family then turns into expected statistics.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.backends.caching import cached
from torchpart.backends.cpu.lanes import STRIP, load_strip, store_strip
from torchpart.backends.jit import allocating, for_lanes
from torchpart.ops.rows import Rows

MOST_PATTERN_FEATURES = 2**17
"""Of patterns × features. Beyond it their tables are too large, and the tensor passes take the rows one by one."""


@allocating
def _unpack(matrix: ndarray, triangle: ndarray, diagonal: float, elsewhere: float) -> None:
    """Into a symmetric matrix, with these factors."""
    feature = 0
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            factor = diagonal if i == j else elsewhere
            for atom in range(matrix.shape[2]):
                matrix[i, j, atom] = matrix[j, i, atom] = factor * triangle[feature, atom]
            feature += 1


@allocating
def _eliminate(matrix: ndarray, is_gap: ndarray) -> None:
    """In order. Each gap's own row is left as it was when its turn came."""
    size, _, atoms = matrix.shape
    for k in range(size):
        if not is_gap[k]:
            continue
        for i in range(size):
            if is_gap[i] and i <= k:
                continue
            for atom in range(atoms):
                matrix[i, k, atom] /= matrix[k, k, atom]
            for j in range(size):
                if not (is_gap[j] and j <= k):
                    for atom in range(atoms):
                        matrix[i, j, atom] -= matrix[i, k, atom] * matrix[k, j, atom]


@cached(error_model="numpy", nogil=True)
def sum_out(coefficients: ndarray, is_gap: ndarray, out: ndarray) -> None:
    """From `coefficients` [batch, feature, atom] and `is_gap` [pattern, 1 + variable] to `out` [batch, pattern,
    feature, atom], which is zero so far. Coefficient 0 lacks log(2π) / 2 for each gap.
    """
    size, atoms = is_gap.shape[1], coefficients.shape[2]
    matrix = np.empty((size, size, atoms))
    for member in range(len(out)):
        for pattern in range(len(is_gap)):
            gaps, kept, feature = is_gap[pattern], out[member, pattern], 0
            _unpack(matrix, coefficients[member], -2.0, -1.0)
            _eliminate(matrix, gaps)
            for i in range(size):
                for j in range(i, size):
                    if not (gaps[i] or gaps[j]):
                        for atom in range(atoms):
                            kept[feature, atom] = matrix[i, j, atom] * (-0.5 if i == j else -1.0)
                    feature += 1
                if gaps[i]:
                    for atom in range(atoms):
                        kept[0, atom] -= math.log(matrix[i, i, atom]) / 2


@cached(error_model="numpy", nogil=True)
def complete(coefficients: ndarray, is_gap: ndarray, sums: ndarray, out: ndarray) -> None:
    """Add to `out` [batch, feature, atom] the expected features of rows whose `sums` [batch, pattern, feature, atom]
    are zero wherever a gap enters.
    """
    size, atoms = is_gap.shape[1], coefficients.shape[2]
    matrix, moments = np.empty((size, size, atoms)), np.empty((size, size, atoms))
    for member in range(len(out)):
        for pattern in range(len(is_gap)):
            gaps, feature = is_gap[pattern], 0
            _unpack(matrix, coefficients[member], -2.0, -1.0)
            _unpack(moments, sums[member, pattern], 1.0, 1.0)
            _eliminate(matrix, gaps)
            for k in range(size - 1, 0, -1):
                if gaps[k]:
                    _fill_moments(moments, matrix, gaps, k)
            for i in range(size):
                for j in range(i, size):
                    for atom in range(atoms):
                        out[member, feature, atom] += moments[i, j, atom]
                    feature += 1


@allocating
def _fill_moments(moments: ndarray, matrix: ndarray, is_gap: ndarray, k: int) -> None:
    """Those of x_k, from those of the values and the later gaps. Column k of `matrix` has the ratios A_ik / A_kk."""
    size, _, atoms = matrix.shape
    for atom in range(atoms):
        moments[k, k, atom] = moments[0, 0, atom] / matrix[k, k, atom]
    for j in range(size):
        if is_gap[j] and j <= k:
            continue
        for i in range(size):
            if not (is_gap[i] and i <= k):
                for atom in range(atoms):
                    moments[k, j, atom] -= matrix[i, k, atom] * moments[i, j, atom]
        for atom in range(atoms):
            moments[j, k, atom] = moments[k, j, atom]
            moments[k, k, atom] -= matrix[j, k, atom] * moments[k, j, atom]


class GappyRows(NamedTuple):
    """Those of a table, in the order of the passes."""

    before: ndarray  # [row + 1]: how many come before each of the table's rows; empty if there are none
    rows: ndarray  # [gappy row]
    patterns: ndarray  # [gappy row]
    features: ndarray  # [gappy row, feature], with blanks in the gaps


NO_GAPPY_ROWS = GappyRows(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 0)))


class GapPatterns:
    def __init__(self, family: Any, values: Tensor) -> None:
        """`family` is a `Family`. `values` [row, input] are on the CPU, in the order of the passes."""
        missing = values.isnan()
        is_gappy = missing.any(1)
        self.family, (self.missing, patterns) = family, missing[is_gappy].unique(dim=0, return_inverse=True)
        features = family.features(family.blanked(values[is_gappy])).contiguous()
        before = np.concatenate([[0], is_gappy.cumsum(0).numpy()])
        self.rows = GappyRows(before, np.flatnonzero(is_gappy.numpy()), patterns.numpy(), features.numpy())
        self.size = len(self.missing) * features.shape[1]

    def tables(self, coefficients: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The coefficients [batch, pattern × feature, atom], in whole strips of atoms, and a function from sums of
        that shape to expected statistics [batch, atom, feature].
        """
        atoms = coefficients.shape[1]
        padded = torch.cat([coefficients, coefficients[:, :1].expand(-1, -atoms % STRIP, -1)], 1)
        by_pattern, complete = self.family.by_pattern(padded, self.missing)
        return by_pattern.flatten(1, 2), lambda sums: complete(sums.view(by_pattern.shape))[:, :atoms]


def patterns_of(rows: Rows) -> GapPatterns | None:
    """None if there are no gaps, if an item is several of the table's rows, or if there are too many patterns."""
    if rows.gaps is None or len(rows.gaps.host_values) != rows.count:
        return None
    patterns = GapPatterns(rows.gaps.family, rows.gaps.host_values[rows.gaps.host_item.argsort()])
    return patterns if patterns.size <= MOST_PATTERN_FEATURES else None


@for_lanes
def replace_log_densities(
    table: ndarray, gappy: GappyRows, first: int, rows: int, by_pattern: ndarray, log_weights: ndarray, room: ndarray
) -> None:
    """In a tile's `table` [atom, row], with the `log_weights` [atom] added. `room` has a row of whole strips."""
    width = gappy.features.shape[1]
    for index in range(gappy.before[first], gappy.before[first + rows]):
        start = gappy.patterns[index] * width
        column = np.uint64(gappy.rows[index] - first)
        for strip in range(0, len(table), STRIP):
            found = gappy.features[index, 0] * load_strip(by_pattern, start, strip)
            for feature in range(1, width):
                found += gappy.features[index, feature] * load_strip(by_pattern, start + feature, strip)
            store_strip(room, 0, strip, found)
        for atom in range(len(table)):
            table[atom, column] = room[0, atom] + log_weights[atom]


@for_lanes
def take_shares(
    shares: ndarray, live: ndarray, gappy: GappyRows, first: int, rows: int, sums: ndarray, room: ndarray
) -> None:
    """Move the gappy rows' `shares` [atom, row] of the `live` atoms out of a tile, into their patterns' `sums`."""
    width = gappy.features.shape[1]
    for atom in range(room.shape[1]):
        room[0, atom] = 0.0
    for index in range(gappy.before[first], gappy.before[first + rows]):
        start = gappy.patterns[index] * width
        column = np.uint64(gappy.rows[index] - first)
        for at in range(len(live)):
            room[0, live[at]], shares[live[at], column] = shares[live[at], column], 0.0
        for strip in range(0, len(shares), STRIP):
            share = load_strip(room, 0, strip)
            for feature in range(width):
                summed = load_strip(sums, start + feature, strip) + gappy.features[index, feature] * share
                store_strip(sums, start + feature, strip, summed)
