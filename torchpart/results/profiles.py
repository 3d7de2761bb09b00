"""The clusters, described by columns that were not clustered."""

from collections.abc import Callable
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
from torchpart.models.summaries.tables import long_table, with_distinct_names
from torchpart.results.joins import items_of
from torchpart.results.misplacement import class_means, log_odds

MOST_LEVELS = 50
"""A column of text with more distinct values is taken for names, and left out."""
MOST_TERMS = 60


def profile(data: Data, partition: Partition, clusters: Tensor, classes: Tensor, table: Any) -> pd.DataFrame:
    """`clusters` are [item] or [slice, item], and `classes` draws of them. Each of an item's rows counts."""

    def of_slice(placed: Tensor, drawn: Tensor, item: Tensor, described: pd.DataFrame) -> pd.DataFrame:
        numbers = np.arange(1, int(placed.max()) + 2)
        grouped = described.groupby(pd.Index(pd.Categorical(placed[item].numpy() + 1, numbers)), observed=False)
        as_placed = {"count": grouped.count(), "mean": grouped.mean(), "sd": grouped.std()}
        figures = {key: torch.tensor(figure.to_numpy()) for key, figure in as_placed.items()}
        corrected = []
        for values in torch.tensor(described.to_numpy(float)).T:
            corrected.append(class_means(placed, drawn, item[~values.isnan()], values[~values.isnan()]))
        figures |= {key: torch.stack([found[key] for found in corrected], 1) for key in corrected[0]}
        names = pd.DataFrame(list(described.columns), columns=["variable", "level"])
        return long_table([{"cluster": numbers}, names], **figures)

    return _by_slice(data, partition, clusters, classes, table, of_slice)


def membership(data: Data, partition: Partition, clusters: Tensor, classes: Tensor, table: Any) -> pd.DataFrame:
    """As `profile`. An item with several rows has their mean, and one that lacks a column is left out."""

    def of_slice(placed: Tensor, drawn: Tensor, item: Tensor, described: pd.DataFrame) -> pd.DataFrame:
        by_item = described.groupby(item.numpy()).mean().dropna()
        if len(by_item) < 2:
            raise InputError("membership needs items that have all of the frame's columns, and there are none.")
        by_item = by_item.loc[:, by_item.nunique() > 1]
        is_baseline = ~by_item.columns.get_level_values(0).duplicated() & (by_item.columns.get_level_values(1) != "")
        by_item = by_item.loc[:, ~is_baseline]
        terms = [f"{pair[0]}={pair[1]}".removesuffix("=") for pair in by_item.columns]
        if not 0 < len(terms) <= MOST_TERMS:
            raise InputError(f"the frame's columns that vary make {len(terms)} terms, but 1 to {MOST_TERMS} can serve.")
        size, items = int(placed.max()) + 1, torch.tensor(by_item.index.to_numpy())
        found = log_odds(placed[items], drawn[:, items], size, torch.tensor(by_item.to_numpy(float)))
        return long_table([{"cluster": np.arange(2, size + 1)}, {"term": ["intercept", *terms]}], **found)

    return _by_slice(data, partition, clusters, classes, table, of_slice)


def _by_slice(
    data: Data,
    partition: Partition,
    clusters: Tensor,
    classes: Tensor,
    table: Any,
    of_slice: Callable[[Tensor, Tensor, Tensor, pd.DataFrame], pd.DataFrame],
) -> pd.DataFrame:
    """`of_slice` takes the clusters, their draws, and the items and the described columns of the table's rows."""
    roles, slices = data.as_given.roles, partition.slices
    frame = with_levels(with_text_names(table), roles.id_columns())
    frame = data.by_item(without_codes(frame, roles.missing_values, roles.id_columns()))
    item, joined_on = items_of(data, partition.items, frame)
    described = _described(data, frame.drop(columns=joined_on))
    tables = []
    for at, placed in enumerate(torch.atleast_2d(clusters).long()):
        counts = item >= 0
        if slices is not None and roles.time in frame:
            counts &= columns.places_among(times_of(frame, roles), slices.iloc[:, 0].tolist()) == at
        if counts.any():
            found = of_slice(placed, classes[:, at], torch.from_numpy(item[counts]), described[counts])
            ids = [] if slices is None else [slices.iloc[[at] * len(found)].reset_index(drop=True)]
            tables.append(with_distinct_names(pd.concat([*ids, found], axis=1)))
    if not tables:
        raise InputError("none of the frame's rows is for an item of the fit.")
    return pd.concat(tables, ignore_index=True)


def _described(data: Data, frame: pd.DataFrame) -> pd.DataFrame:
    """Numbers, under the name (variable, level). A category is an indicator, and a number has no level."""
    roles = data.as_given.roles
    used = {*roles.value_columns(), roles.unit, roles.time, *index_columns(frame)}
    found: dict[tuple[str, Any], Any] = {}
    for name in (str(name) for name in frame if name not in used):
        cells = columns.column(frame, name)
        if name != roles.group and (cells.dtype.kind == "b" or columns.is_numeric(cells)):
            found[name, ""] = columns.numbers(frame, name, may_be_missing=True)
        elif cells.dtype.kind not in "mM" and cells.nunique() <= MOST_LEVELS:
            is_absent = columns.lacking(frame, name, is_id=True)
            levels = pd.Categorical(cells[~is_absent]).categories
            found |= {(name, level): np.where(is_absent, np.nan, cells.isin([level])) for level in levels}
    if not found:
        raise InputError("the frame has no column of numbers or categories, beside those that were clustered.")
    return pd.DataFrame(found)
