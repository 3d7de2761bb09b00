"""Sums over runs of consecutive rows, in a fixed order."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpart.backends.cuda.launch import kernel, launch, tile_size
from torchpart.ops.rows import Rows

CELLS = 256
"""A program adds so many numbers at a time."""


def sum_by_group(rows: Rows, per_row: Tensor) -> Tensor:
    """The twin of `ops.mixture.sum_by_group`."""
    return sum_runs(per_row[..., None], rows.of_groups(group_starts))[..., 0]


def group_starts(rows: Rows) -> Tensor:
    return torch.from_numpy(rows.group_starts).to(rows.device)


def sum_runs(values: Tensor, starts: Tensor) -> Tensor:
    """From [batch, row, column] to [batch, run, column]. `starts` [run + 1] has each run's first row."""
    batch, count, columns = values.shape
    groups = len(starts) - 1
    sums = values.new_empty(batch, groups, columns)
    column_tile = tile_size(columns, 64, least=1)
    grid = batch * groups, triton.cdiv(columns, column_tile)
    sizes = {"columns": columns, "column_tile": column_tile, "row_tile": CELLS // column_tile}
    launch(_sum_runs, grid, values.device, values.contiguous(), starts, sums, count, groups, **sizes)
    return sums


@kernel
def _sum_runs(
    values: tl.tensor,
    starts: tl.tensor,
    sums: tl.tensor,
    count: tl.tensor,
    groups: tl.tensor,
    columns: tl.constexpr,
    column_tile: tl.constexpr,
    row_tile: tl.constexpr,
) -> None:
    run = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * column_tile + tl.arange(0, column_tile)
    values += run // groups * count * columns
    first = tl.load(starts + run % groups)
    stop = tl.load(starts + run % groups + 1)
    total = tl.zeros((row_tile, column_tile), tl.float64)
    while first < stop:
        row = first + tl.arange(0, row_tile)
        inside = (row < stop)[:, None] & (column < columns)[None, :]
        total += tl.load(values + row[:, None] * columns + column[None, :], inside, 0.0)
        first += row_tile
    tl.store(sums + run * columns + column, tl.sum(total, 0), column < columns)
