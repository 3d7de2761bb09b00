"""The rows as the samplers' compiled passes read them: in tiles of `LANES`, whatever their groups."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.backends.cpu.lanes import LANES
from torchpart.ops.rows import Rows

MAX_CHUNKS = 32
MAX_WIDTH = 100
"""Beyond this many features a pass is mostly matrix products, which BLAS does better than a compiled loop."""


class Tiles(NamedTuple):
    """A segment is a run of one group's rows within one tile; a chunk is a run of tiles that one thread handles.

    Chunks depend on the data alone, so that sums do not change with the number of threads or the batch.
    """

    segments: np.ndarray  # [segment, (group, first row in the tile, row after the last)]
    tile_starts: np.ndarray  # [tile + 1], index of each tile's first segment
    chunk_starts: np.ndarray  # [chunk + 1], index of each chunk's first tile
    group_of_slot: np.ndarray  # [group + chunk - 1], the group whose sums are kept at each index of group + chunk


def suits_loops(rows: Rows) -> bool:
    return rows.dtype == torch.float64 and rows.width <= MAX_WIDTH


def can_tile(rows: Rows) -> bool:
    return suits_loops(rows) and rows.is_stored and rows.gaps is None


def packed(rows: Rows) -> Tensor:
    """The features, [batch or 1, tile, feature, LANES], zero past the last row."""
    padded = torch.nn.functional.pad(rows.stacked.mT, (0, -rows.count % LANES))
    return padded.reshape(-1, rows.width, padded.shape[-1] // LANES, LANES).transpose(1, 2).contiguous()


def tiles_of(rows: Rows) -> Tiles:
    count = -(-rows.count // LANES)
    group = rows.group.numpy()
    starts = np.union1d(np.flatnonzero(np.diff(group)) + 1, np.arange(0, rows.count, LANES))
    lengths = np.diff(starts, append=rows.count)
    chunks = int(np.clip(count // 64 * 2, 1, MAX_CHUNKS))
    chunk_starts = np.arange(chunks + 1) * count // chunks
    first_slots = group[chunk_starts[1:-1] * LANES] + np.arange(1, chunks)
    slots = np.arange(rows.groups + chunks - 1)
    segments = np.stack([group[starts], starts % LANES, starts % LANES + lengths], 1)
    tile_starts = np.searchsorted(starts, np.arange(count + 1) * LANES)
    return Tiles(segments, tile_starts, chunk_starts, slots - np.searchsorted(first_slots, slots, side="right"))
