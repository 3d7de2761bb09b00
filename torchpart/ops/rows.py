"""The rows of a grouped table, laid out for passes over the data."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.batch import block_elements, label_dtype, select, spans
from torchpart.ops.gap_patterns import MOST_PATTERN_FEATURES, GapPatterns
from torchpart.ops.gaps import Gaps
from torchpart.ops.lanes import LANES, STRIP
from torchpart.ops.placement import Placement

MAX_CHUNKS = 32
MAX_STORED_FEATURES = 2**25
MAX_COMPILED_WIDTH = 100
"""Beyond this many features a pass is mostly matrix products, which BLAS does better than a compiled loop."""


class Tiles(NamedTuple):
    """The rows as the compiled passes read them.

    A segment is a run of one group's rows within one tile; a chunk is a run of tiles that one thread handles.
    Chunks depend on the data alone, so that sums do not change with the number of threads or the batch.
    """

    segments: np.ndarray  # [segment, (group, first row in the tile, row after the last)]
    tile_starts: np.ndarray  # [tile + 1], index of each tile's first segment
    chunk_starts: np.ndarray  # [chunk + 1], index of each chunk's first tile
    group_of_slot: np.ndarray  # [group + chunk - 1], the group whose sums are kept at each index of group + chunk


class Rows:
    """Rows sorted by group, with no padding, and the features in which a kernel's log density is linear.

    Every per-row tensor that a pass takes or returns is in this sorted order.
    """

    def __init__(
        self, values: Tensor, group: Tensor, featurize: Callable[[Tensor], Tensor], placement: Placement
    ) -> None:
        """`values` are [row, variable]. `group` [row] is on the CPU, and numbered from 0 without gaps."""
        device, dtype = placement
        order = group.argsort(stable=True)
        self.count, self.groups = len(group), int(group.max()) + 1
        self.sizes = group.bincount()  # on the CPU
        self.device, self.dtype, self._featurize = device, dtype, featurize
        self.values = values[order].to(device)
        self.group = group[order].to(device)
        self.host_position = order.argsort()
        self.order, self.position = order.to(device), self.host_position.to(device)
        self.gaps: Gaps | None = None
        self.patterns: GapPatterns | None = None  # of the gaps, where the compiled passes can use them
        self.width = featurize(self.values[:1]).shape[1]
        self.by_chain = False
        self.is_stored = self.count * self.width <= MAX_STORED_FEATURES
        self.suits_loops = device.type == "cpu" and dtype == torch.float64 and self.width <= MAX_COMPILED_WIDTH
        self.compiled = self.suits_loops and self.is_stored

    def in_table_order(self, per_row: Tensor) -> Tensor:
        return select(per_row, self.position)

    def kept_labels(self, labels: Tensor, slots: int) -> Tensor:
        """As a draw keeps them: in the table's order, and in the smallest type."""
        return self.in_table_order(labels.to(label_dtype(slots)))

    def features(self, index: slice | Tensor) -> Tensor:
        """[row, feature] for some of the rows, or [batch, row, feature] after `with_features`."""
        if self.is_stored:
            return self._all_features[..., index, :]
        return self._featurize(self.values[..., index, :]).to(self.dtype)

    def log_densities(self, index: slice | Tensor, coefficients: Tensor) -> Tensor:
        """[batch, row, atom] for some of the rows. A chain that has its own features has a run of the batch."""
        features = self.features(index).expand(-1 if self.by_chain else 1, -1, -1)
        by_chain = coefficients.mT.to(self.dtype).unflatten(0, (len(features), -1))
        found = (features[:, None] @ by_chain).flatten(0, 1)
        return found if self.gaps is None else self.gaps.mend(found, index, coefficients)

    def expected_features(self, block: slice, coefficients: Tensor, shares: Tensor) -> Tensor:
        """[batch, atom, feature]: a block's features, summed with the rows' `shares` [batch, row, atom]."""
        if self.gaps is None:
            return shares.to(self.dtype).mT @ self.features(block)
        of_whole_rows = shares.to(self.dtype).mT @ self.features(block).masked_fill(self.gaps.is_gappy[block, None], 0)
        return of_whole_rows + self.gaps.expected_features(block, coefficients, shares)

    def lacking(self, family: Any, values: Tensor, item: Tensor | None = None) -> "Rows":
        """The same, but for the gaps in the table's `values`. With units, `item` [row] says whose each row is.

        Its `features` are still those of the filled rows. Only `log_densities` and `expected_features` allow for gaps.
        """
        if not values.isnan().any():
            return self
        position = self.host_position if item is None else self.host_position[item]
        rows = self.with_gaps(Gaps(family, values, position, self.device))
        if self.compiled and item is None:
            patterns = GapPatterns(family, values[self.order])
            rows.patterns = patterns if patterns.size <= MOST_PATTERN_FEATURES else None
        return rows

    def with_gaps(self, gaps: Gaps) -> "Rows":
        rows = copy(self)
        rows.gaps, rows.patterns, rows.suits_loops, rows.compiled = gaps, None, False, False
        return rows

    @property
    def stacked(self) -> Tensor:
        """All the features, [chain or 1, row, feature]."""
        return self._all_features if self.by_chain else self._all_features[None]

    def by_feature(self, block: slice) -> Tensor:
        """[feature, row], with a strip of zeros after the last row. A table that is stored is taken whole."""
        return self._all_by_feature if self.is_stored else _transposed(self.features(block))

    def with_features(self, features: Tensor) -> "Rows":
        """The same rows with `features` [batch, row, feature] that differ by chain, such as those of residuals."""
        if self.compiled:
            _ = self.tiles  # built once, for all the copies to share
        rows = copy(self)
        rows._all_features, rows.is_stored, rows.width = features.to(self.dtype), True, features.shape[2]
        rows.by_chain = True
        vars(rows).pop("packed", None)
        return rows

    def with_values(self, values: Tensor) -> "Rows":
        """The same for `values` [batch, row, variable]. Those of a large table become features a block at a time."""
        if self.is_stored:
            return self.with_features(self._featurize(values))
        rows = copy(self)
        rows.values, rows.by_chain = values, True
        vars(rows).pop("_all_features", None)
        return rows

    def blocks(self, numbers_per_row: int, streamed: bool = False) -> Iterator[slice]:
        """Slices of the rows, each small enough to work on with `numbers_per_row` numbers for every row.

        Work that is `streamed` by a compiled loop needs no such room.
        """
        if streamed and self.compiled:
            return spans(self.count, self.count)
        # A wide table gets longer blocks than fit the cache, since thin matrix products are slower still.
        size = max(block_elements(self.device) // (numbers_per_row + self.width), min(self.width, 256))
        return spans(self.count, size)

    @cached_property
    def group_starts(self) -> np.ndarray:
        """[group + 1]: each group's first row."""
        return np.concatenate([[0], self.sizes.cumsum(0).numpy()])

    @cached_property
    def longest(self) -> int:
        """The rows of the largest group."""
        return int(self.sizes.max())

    @cached_property
    def _all_features(self) -> Tensor:
        return self._featurize(self.values).to(self.dtype)

    @cached_property
    def _all_by_feature(self) -> Tensor:
        return _transposed(self._featurize(self.values))

    @cached_property
    def packed(self) -> Tensor:
        """The features as the compiled passes read them: [batch or 1, tile, feature, LANES], zero past the last row."""
        padded = torch.nn.functional.pad(self._all_features.mT, (0, -self.count % LANES))
        return padded.reshape(-1, self.width, padded.shape[-1] // LANES, LANES).transpose(1, 2).contiguous()

    @cached_property
    def tiles(self) -> Tiles:
        count = -(-self.count // LANES)
        group = self.group.numpy()
        starts = np.union1d(np.flatnonzero(np.diff(group)) + 1, np.arange(0, self.count, LANES))
        lengths = np.diff(starts, append=self.count)
        chunks = int(np.clip(count // 64 * 2, 1, MAX_CHUNKS))
        chunk_starts = np.arange(chunks + 1) * count // chunks
        first_slots = group[chunk_starts[1:-1] * LANES] + np.arange(1, chunks)
        slots = np.arange(self.groups + chunks - 1)
        segments = np.stack([group[starts], starts % LANES, starts % LANES + lengths], 1)
        tile_starts = np.searchsorted(starts, np.arange(count + 1) * LANES)
        return Tiles(segments, tile_starts, chunk_starts, slots - np.searchsorted(first_slots, slots, side="right"))


def _transposed(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features.T, (0, STRIP)).contiguous()
