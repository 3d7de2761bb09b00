"""Rows with gaps in the compiled passes of coordinate ascent.

Rows that lack the same variables share a pattern. Under each pattern an atom has coefficients of its own, with those
variables summed out, and sums of its own, which the family then turns into expected statistics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.backends.cpu.lanes import STRIP, load_strip, store_strip
from torchpart.backends.jit import for_lanes
from torchpart.ops.rows import Rows

MOST_PATTERN_FEATURES = 2**17
"""Of patterns × features. Beyond it their tables are too large, and the tensor passes take the rows one by one."""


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
        features = family.features(family._blanked(values[is_gappy])).contiguous()
        before = np.concatenate([[0], is_gappy.cumsum(0).numpy()])
        self.rows = GappyRows(before, np.flatnonzero(is_gappy.numpy()), patterns.numpy(), features.numpy())
        self.size = len(self.missing) * features.shape[1]

    def tables(self, coefficients: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The coefficients [batch, pattern × feature, atom], in whole strips of atoms, and a function from sums of
        that shape to expected statistics [batch, atom, feature].
        """
        atoms = coefficients.shape[1]
        padded = torch.cat([coefficients, coefficients[:, :1].expand(-1, -atoms % STRIP, -1)], 1)
        by_pattern, complete = self.family._by_pattern(padded, self.missing)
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
        start, column = gappy.patterns[index] * width, np.uint64(gappy.rows[index] - first)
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
        start, column = gappy.patterns[index] * width, np.uint64(gappy.rows[index] - first)
        for at in range(len(live)):
            room[0, live[at]], shares[live[at], column] = shares[live[at], column], 0.0
        for strip in range(0, len(shares), STRIP):
            share = load_strip(room, 0, strip)
            for feature in range(width):
                summed = load_strip(sums, start + feature, strip) + gappy.features[index, feature] * share
                store_strip(sums, start + feature, strip, summed)
