"""The clusters, described by columns that were not clustered."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.base import Data
from torchpart.data.frames import index_columns, with_levels, with_text_names, without_codes
from torchpart.data.panel import times_of
from torchpart.errors import InputError
from torchpart.models.summaries.base import Partition
from torchpart.models.summaries.tables import with_distinct_names

MOST_LEVELS = 50
"""A column of text with more distinct values is taken for names, and left out."""


def profile(data: Data, partition: Partition, clusters: Tensor, table: Any) -> pd.DataFrame:
    """`clusters` are [item] or [slice, item]. Where the table has several rows for an item, each counts."""
    roles, slices = data.as_given.roles, partition.slices
    frame = without_codes(
        with_levels(with_text_names(table), roles.id_columns()), roles.missing_values, roles.id_columns()
    )
    frame = data.by_item(frame)
    item = _items(data, partition.items, frame)
    described = _described(data, frame)
    by_slice = []
    for at, labels in enumerate(torch.atleast_2d(clusters).long().numpy()):
        counts = item >= 0
        if slices is not None and roles.time in frame:
            counts &= columns.places_among(times_of(frame, roles), slices.iloc[:, 0].tolist()) == at
        cluster = pd.Categorical(labels[item[counts]] + 1, np.arange(1, labels.max() + 2))
        grouped = described[counts].groupby(pd.Index(cluster), observed=False)
        figures = {"count": grouped.count(), "mean": grouped.mean(), "sd": grouped.std()}
        found = pd.DataFrame({name: figure.to_numpy().ravel() for name, figure in figures.items()})
        names = pd.DataFrame([*described.columns] * (labels.max() + 1), columns=["variable", "level"])
        names.insert(0, "cluster", np.arange(1, labels.max() + 2).repeat(described.shape[1]))
        ids = [] if slices is None else [slices.iloc[[at] * len(found)].reset_index(drop=True)]
        by_slice.append(with_distinct_names(pd.concat([*ids, names, found], axis=1)))
    return pd.concat(by_slice, ignore_index=True)


def _items(data: Data, items: pd.DataFrame, frame: pd.DataFrame) -> np.ndarray:
    """Each of the frame's rows' item, or -1."""
    ids = [name for name in data.as_given.roles.id_columns() if name in items]
    if ids and not items[ids].duplicated().any() and set(ids) <= set(frame):
        item = _places(frame[ids], items[ids])
    else:
        of_rows = np.arange(len(items)) if "row" in items else _places(data.frame[ids], items[ids])
        item = np.append(of_rows, -1)[_rows(data, frame)]
    if (item < 0).all():
        raise InputError("none of the frame's rows is for an item of the fit.")
    return item


def _rows(data: Data, frame: pd.DataFrame) -> np.ndarray:
    """Each of the frame's rows' place among the fitted ones, or -1."""
    levels = index_columns(data.frame)
    if levels and levels == index_columns(frame) and not data.frame[levels].duplicated().any():
        return _places(frame[levels], data.frame[levels])
    if len(frame) == len(data.row_numbers):
        return np.arange(len(frame))
    if len(frame) < data.row_numbers[-1] or not (data.roles.only or data.roles.missing == "drop"):
        raise InputError(
            f"the frame has {len(frame):,} rows, but the fit {len(data.row_numbers):,}. Give it the fitted table's "
            "rows, in their order, or else the items' ids or the fitted frame's index."
        )
    return pd.Index(data.row_numbers).get_indexer(pd.RangeIndex(1, len(frame) + 1))


def _places(given: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
    distinct = {name: known[name].drop_duplicates().tolist() for name in known}
    first, second = ([columns.places_among(ids[name], distinct[name]) for name in known] for ids in (known, given))
    return pd.MultiIndex.from_arrays(first).get_indexer(pd.MultiIndex.from_arrays(second))


def _described(data: Data, frame: pd.DataFrame) -> pd.DataFrame:
    """Numbers, under the name (variable, level). A category is an indicator, and a number has no level."""
    roles = data.as_given.roles
    used = {*roles.value_columns(), roles.unit, roles.time, *index_columns(frame)}
    found: dict[tuple[str, Any], Any] = {}
    for name in (str(name) for name in frame if name not in used):
        cells = columns.column(frame, name)
        if cells.dtype.kind == "b" or columns.is_numeric(cells):
            found[name, ""] = columns.numbers(frame, name, may_be_missing=True)
        elif cells.dtype.kind not in "mM" and cells.nunique() <= MOST_LEVELS:
            is_absent = columns.lacking(frame, name, is_id=True)
            levels = pd.Categorical(cells[~is_absent]).categories
            found |= {(name, level): np.where(is_absent, np.nan, cells.isin([level])) for level in levels}
    if not found:
        raise InputError("the frame has no column of numbers or categories, beside those that were clustered.")
    return pd.DataFrame(found)
