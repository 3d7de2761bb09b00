"""Frames of any library as pandas ones, their indices, and the texts that a user says are missing."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from torchpart.errors import InputError

INDEX = "(index) "
"""How the name starts of a column that keeps a level of the user's index."""


def named_columns(table: Any) -> pd.DataFrame | None:
    """Anything whose columns have names, as a pandas frame; None for anything else."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping) or (isinstance(table, np.ndarray) and table.dtype.names):
        try:
            return pd.DataFrame(table)
        except ValueError as error:
            raise InputError(f"the columns do not make a table: {error}.") from None
    frame: Any = narwhals.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not isinstance(frame, narwhals.DataFrame):
        return None
    try:
        return frame.to_pandas()
    except ImportError:
        raise InputError("this kind of frame needs an extra: pip install 'torchpart[parquet]'") from None


def with_text_names(table: Any) -> pd.DataFrame:
    """With a plain index. The levels of any other become columns, whose names start with `INDEX`."""
    if (frame := named_columns(table)) is None:
        raise InputError(f"expected a DataFrame, of pandas, polars or Arrow, not {type(table).__name__}.")
    index, frame = frame.index, frame.set_axis([str(name) for name in frame.columns], axis=1).reset_index(drop=True)
    if index.names == [None] and index.equals(frame.index):
        return frame
    for level, name in enumerate(index.names):
        name = str(name) if name is not None else f"level_{level}" if index.nlevels > 1 else "index"
        frame[f"{INDEX}{name}"] = pd.Series(index.get_level_values(level))
    return frame


def index_columns(frame: pd.DataFrame) -> list[str]:
    return [str(name) for name in frame if str(name).startswith(INDEX)]


def with_levels(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A level of the index can serve as any of these columns that the frame lacks."""
    levels = {name: frame[INDEX + name] for name in names if name not in frame and INDEX + name in frame}
    return frame.assign(**levels) if levels else frame


def with_index(table: pd.DataFrame, keys: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    """A table of results with the user's index added as its last columns, if the `keys` name its rows.

    `keys` and `frame` have a row for each of the user's. A level that has a result's name gains a `_`.
    """
    if not set(keys) <= set(table) or not (levels := index_columns(frame)) or keys.duplicated().any():
        return table
    rows = pd.MultiIndex.from_frame(keys).get_indexer(pd.MultiIndex.from_frame(table[list(keys)]))
    for level in levels:
        name = level.removeprefix(INDEX)
        cells = frame[level].reindex(rows).set_axis(table.index)
        if name in table and table[name].astype(object).equals(cells.astype(object)):
            continue
        while name in table:
            name += "_"
        table = table.assign(**{name: cells})
    return table


def without_codes(frame: pd.DataFrame, codes: Sequence[str] | None, ids: Sequence[str]) -> pd.DataFrame:
    """With every cell missing that is one of the `codes`, as text or as a number; but for those in the `ids`."""
    if not codes:
        return frame
    numbers = pd.to_numeric(pd.Series([code.replace(",", ".") for code in codes]), errors="coerce").dropna()
    columns = []
    for name, cells in frame.items():
        if name not in ids and not str(name).startswith(("(row)", INDEX)):
            is_coded = cells.astype(str).str.strip().isin(codes) | (cells.isin(numbers) & (cells.dtype.kind != "b"))
            cells = cells.mask(is_coded).infer_objects() if is_coded.any() else cells
        columns.append(cells)
    return pd.concat(columns, axis=1) if columns else frame
