"""Long tables of parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data.base import Names
from torchpart.data.grouped import GroupedData
from torchpart.data.variables import Variables

Axis = Mapping[str, Any] | pd.DataFrame
BATCHES = 16
"""Monte Carlo errors come from the means of this many runs of consecutive draws: half chains, at the defaults."""


def long_table(axes: Sequence[Axis], **values: Tensor) -> pd.DataFrame:
    """One row for each cell of the `values`, which share a shape. `axes` holds the columns that label each axis."""
    shape = next(iter(values.values())).shape
    positions = np.indices(shape).reshape(len(shape), -1)
    labels = [pd.DataFrame(axis).iloc[at].reset_index(drop=True) for axis, at in zip(axes, positions, strict=True)]
    cells = pd.DataFrame({name: value.reshape(-1).numpy() for name, value in values.items()})
    return with_distinct_names(pd.concat([*labels, cells], axis=1))


def by_slice_table(items: pd.DataFrame, slices: pd.DataFrame | None, **values: Tensor) -> pd.DataFrame:
    """From `values` [slice, item], or just [item]: slice by slice, but with the items' ids in the first columns."""
    if slices is None:
        return long_table([items], **{name: column.flatten() for name, column in values.items()})
    table = long_table([items, slices], **{name: column.T for name, column in values.items()})
    return table.iloc[np.arange(len(table)).reshape(-1, len(slices)).T.ravel()].reset_index(drop=True)


def numbered(name: str, sizes: Tensor, with_size: bool = False) -> dict[str, Any]:
    """The axis of a partition's reported clusters, which are numbered from 1."""
    return {name: np.arange(1, len(sizes) + 1), **({"size": sizes.numpy()} if with_size else {})}


def named_traces(traces: Mapping[str, Tensor], keys: Iterable[str], axes: Mapping[str, Any]) -> dict[str, Tensor]:
    """Those of the `keys` that were traced, [draw, ...], entry by entry under the names in `axes`."""
    named: dict[str, Tensor] = {}
    for key, trace in ((key, traces[key]) for key in keys if key in traces):
        labels = [f"{key}[{entry}]" for entry in axes[key]] if trace.ndim > 1 else [key]
        named |= dict(zip(labels, trace.reshape(len(trace), -1).T, strict=True))
    return named


def hyperparameters_table(values: Mapping[str, Tensor]) -> pd.DataFrame:
    """From each one's draws, [draw]."""
    stacked = torch.stack([draws.double() for draws in values.values()], 1)
    return long_table([{"parameter": list(values)}], **intervals(stacked))


def atoms_table(parameters: Sequence[str], sizes: Tensor, columns: Mapping[str, Tensor]) -> pd.DataFrame:
    return long_table([numbered("cluster", sizes, with_size=True), {"parameter": parameters}], **columns)


def with_distinct_names(table: pd.DataFrame) -> pd.DataFrame:
    """Where a user's column has the name of one of ours, which come later or are `row`, add `_` to the user's."""
    names = list(table.columns)
    for index in sorted(range(len(names)), key=lambda index: index == 0 and names[0] == "row"):
        while names.count(names[index]) > 1:
            names[index] += "_"
    return table.set_axis(names, axis=1)


def intervals(draws: Tensor) -> dict[str, Tensor]:
    """The mean and central 95% interval over the leading axis. NaN marks a draw that lacks the quantity."""
    ordered = torch.from_numpy(np.sort(draws.numpy(), 0))  # with NaN last; `nanquantile` loops in Python
    last = ((~draws.isnan()).sum(0, keepdim=True) - 1).clamp(min=0).to(draws.dtype)
    lower, upper = (
        torch.lerp(ordered.gather(0, place.long()), ordered.gather(0, place.ceil().long()), place.frac())[0]
        for place in (0.025 * last, 0.975 * last)
    )
    return {"estimate": draws.nanmean(0), "lower": lower, "upper": upper}


def standard_error(means: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of a mean, from the means [batch, ...] of its batches. It is NaN for a single draw."""
    return means.std(0) / np.sqrt(len(means) - 1) if len(means) > 1 else np.full(means.shape[1:], np.nan)


def frequencies(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each of 0, 1, ... among `draws` [draw], which go chain by chain; and its Monte Carlo error."""
    size = int(draws.max()) + 1
    batches = np.array_split(draws, min(BATCHES, len(draws)))
    means = np.stack([np.bincount(batch, minlength=size) / len(batch) for batch in batches])
    return np.bincount(draws) / len(draws), standard_error(means)


def gaps_table(
    ids: pd.DataFrame, variables: Variables, values: Tensor, draws: Tensor, codes: Names = ()
) -> pd.DataFrame:
    """The posterior of each gap in `values` [row, variable], from `draws` [draw, gap]. `ids` name the rows.

    `codes` are columns of numbers that stand for categories.
    """
    row, variable = values.isnan().nonzero().numpy().T
    names = pd.Series(np.array(variables.names, dtype=object)[variable], name="variable")
    table = long_table([pd.concat([ids.take(row).reset_index(drop=True), names], axis=1)], **intervals(draws))
    name_categories(table, draws, variables.levels, codes)
    return table


def name_categories(table: pd.DataFrame, draws: Tensor, levels: dict[str, list[Any]], codes: Names) -> None:
    """In the rows of a `variable` of categories, give the most probable one in place of an interval of codes."""
    if not levels and not codes:
        return
    mode, is_category = draws.mode(0).values, table["variable"].isin([*levels, *codes])
    pairs = zip(table["variable"], mode.tolist(), strict=True)
    table["category"] = [
        levels[name][int(code)] if name in levels else code if name in codes else None for name, code in pairs
    ]
    table["probability"] = np.where(is_category, (draws == mode).double().mean(0), np.nan)
    table.loc[is_category, ["estimate", "lower", "upper"]] = np.nan


def imputed_rows(data: GroupedData, draws: Tensor | None, codes: Names = ()) -> dict[str, pd.DataFrame]:
    """The table `imputed` of grouped data, if they have gaps."""
    if draws is None or not draws.shape[1]:
        return {}
    return {"imputed": gaps_table(data.row_table(), data.variables, data.variables.values, draws, codes)}
