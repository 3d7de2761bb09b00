"""Twins of the passes in Triton, for a GPU.

A *program* is one block of threads. It takes a *chunk* of the rows for one member of the batch, a *tile* at a time, and
keeps the tile's logits, weights and labels in registers. It adds its sums to a table of its own, and the tables are
added up afterwards. So no sum depends on the order in which programs run, and a seed repeats.
"""

from collections.abc import Callable
from typing import Any

from torchpart.backends.cuda import layout, mixture, paths, structured, tree, walk
from torchpart.ops.rows import Rows


def _has_no_gaps(rows: Rows) -> bool:
    return rows.gaps is None


def _always(_: Any) -> bool:
    return True


TWINS: dict[str, tuple[Callable[..., Any], Callable[[Any], bool]]] = {
    "draw": (mixture.draw, _has_no_gaps),
    "expect": (mixture.expect, _has_no_gaps),
    "tally": (mixture.tally, _always),
    "group_evidence": (structured.group_evidence, _has_no_gaps),
    "expect_structured": (structured.expect_structured, _has_no_gaps),
    "sum_by_group": (layout.sum_by_group, _always),
    "switch": (mixture.switch, _always),
    "work_of": (walk.work_of, _always),
    "draw_labels": (tree.draw_labels, _always),
    "draw_paths": (paths.draw_paths, _always),
}
