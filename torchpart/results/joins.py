"""Which of a fit's items each row of a user's other table is about."""

import numpy as np
import pandas as pd

from torchpart.data.base import Data
from torchpart.data.columns import places_among
from torchpart.data.frames import INDEX, index_columns
from torchpart.errors import InputError

_UNNAMED = [f"{INDEX}index"]
_ADVICE = "Give it the fitted table's rows, in their order, or else the items' ids, `row` or the fitted frame's index."


def items_of(data: Data, items: pd.DataFrame, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each of the frame's rows' item, or -1; and the frame's columns that name the items."""
    ids = [name for name in data.as_given.roles.id_columns() if name in items]
    if ids and not items[ids].duplicated().any() and set(ids) <= set(frame):
        return _places(frame[ids], items[ids]), ids
    of_rows = np.arange(len(items)) if "row" in items else _places(data.frame[ids], items[ids])
    rows, joined_on = _rows(data, frame)
    return np.append(of_rows, -1)[rows], joined_on


def _rows(data: Data, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Each of the frame's rows' place among the fitted ones, or -1."""
    levels = index_columns(data.frame)
    if levels and not data.frame[levels].duplicated().any():
        if levels == index_columns(frame):
            return _places(frame[levels], data.frame[levels]), []
        if levels != _UNNAMED and set(names := [level.removeprefix(INDEX) for level in levels]) <= set(frame):
            return _places(frame[names].set_axis(levels, axis=1), data.frame[levels]), names
    numbers = pd.Index(data.row_numbers)
    if "row" in frame and "row" not in data.frame and frame["row"].is_unique and frame["row"].isin(numbers).all():
        return numbers.get_indexer(pd.Index(frame["row"])), ["row"]
    ways = [rows for rows in (_by_position(data, frame), _by_labels(data, frame)) if rows is not None]
    if not ways:
        raise InputError(f"the frame has {len(frame):,} rows, but the fit {len(numbers):,}. {_ADVICE}")
    if not (ways := [rows for rows in ways if _agrees(data, frame, rows, [data.as_given.roles.group])]):
        raise InputError(f"the frame's groups are not those of the fitted rows in the same places. {_ADVICE}")
    if not np.array_equal(ways[0], ways[-1]):
        ways = [rows for rows in ways if _agrees(data, frame, rows, data.variables.names)]
        if len(ways) != 1:
            raise InputError(
                "the frame's rows match the fitted ones in one way by position, and in another by index. Add a column "
                "that was clustered, or give both frames the same index."
            )
    return ways[0], []


def _by_position(data: Data, frame: pd.DataFrame) -> np.ndarray | None:
    """Among the rows that were kept, or among all those of the table."""
    if len(frame) == len(data.row_numbers):
        return np.arange(len(frame))
    if len(frame) >= data.row_numbers[-1] and (data.roles.only or data.roles.missing == "drop"):
        return pd.Index(data.row_numbers).get_indexer(pd.RangeIndex(1, len(frame) + 1))
    return None


def _by_labels(data: Data, frame: pd.DataFrame) -> np.ndarray | None:
    """Where one index just counts the rows, and the other looks like a selection from it or a shuffle of it."""
    if index_columns(data.frame) + index_columns(frame) != _UNNAMED:
        return None
    fitted = pd.Index(data.frame.get(_UNNAMED[0], data.row_numbers - 1))
    given = pd.Index(frame.get(_UNNAMED[0], np.arange(len(frame))))
    labels, count = (given, data.row_numbers[-1]) if index_columns(frame) else (fitted, len(frame))
    if not (labels.is_unique and labels.dtype.kind == "i" and 0 <= labels.min() <= labels.max() < count):
        return None
    rows = fitted.get_indexer(given)
    return rows if _agrees(data, frame, rows, data.variables.names) else None


def _agrees(data: Data, frame: pd.DataFrame, rows: np.ndarray, names: list[str] | list[str | None]) -> bool:
    """Whether any of these columns that the frame has are as in the fitted `rows`."""
    for name in (name for name in names if name in frame and name in data.frame):
        known = data.frame[name].dropna().drop_duplicates().tolist()
        if not np.array_equal(
            places_among(frame[name][rows >= 0], known), places_among(data.frame[name].iloc[rows[rows >= 0]], known)
        ):
            return False
    return True


def _places(given: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
    distinct = {name: known[name].drop_duplicates().tolist() for name in known}
    first, second = ([places_among(ids[name], distinct[name]) for name in known] for ids in (known, given))
    return pd.MultiIndex.from_arrays(first).get_indexer(pd.MultiIndex.from_arrays(second))
