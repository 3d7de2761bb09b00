"""The data frames and matrices in a file of R's. Only the columns that may be used are converted."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchpart.data.tables.reading import ROW_NAMES

_KEPT = ("data.frame", "factor", "ordered", "Date", "POSIXct", "integer64", "haven_labelled", "labelled")
"""The classes whose attributes say what their values mean. Any other, such as `ts`, is its plain values."""
_NO_INTEGER = np.iinfo(np.int64).min
Column = Callable[[], tuple[Any, Mapping[Any, str]]]
"""It gives the cells, and any labels of their codes."""


class _Classed(NamedTuple):
    kind: str
    values: Any
    attributes: Mapping[str, Any]


def tables(path: Path, encoding: str | None) -> dict[str, list[tuple[str, Column]]]:
    import rdata

    classes = {kind: partial(_Classed, kind) for kind in _KEPT}
    objects = rdata.conversion.convert(rdata.parser.parse_file(path), classes, default_encoding=encoding)
    named = objects if isinstance(objects, Mapping) else {path.stem: objects}
    return {str(name): list(_columns(saved)) for name, saved in named.items() if _is_table(saved)}


def _is_table(saved: Any) -> bool:
    return saved.kind == "data.frame" if isinstance(saved, _Classed) else getattr(saved, "ndim", 0) == 2


def _columns(table: Any, within: str = "") -> Iterator[tuple[str, Column]]:
    """Those of a matrix `within` a data frame are named as `write.csv` names them."""
    if isinstance(table, _Classed):
        columns, row_names = dict(table.values), table.attributes["row.names"]
    else:
        row_names, names = (table.coords.get(axis) for axis in table.dims) if hasattr(table, "dims") else (None, None)
        numbered = [f"{'' if within else 'y'}{at + 1}" for at in range(table.shape[1])]
        columns = dict(zip(numbered if names is None else names.values, getattr(table, "values", table).T, strict=True))
    if not within and np.asarray(row_names).dtype.kind == "U":
        yield ROW_NAMES, partial(_converted, row_names)
    for name, cells in columns.items():
        name = str(name) if not within else within if len(columns) == 1 else f"{within}.{name}"
        yield from _columns(cells, name) if _is_table(cells) else [(name, partial(_converted, cells))]


def _converted(saved: Any) -> tuple[Any, Mapping[Any, str]]:
    if not isinstance(saved, _Classed):
        return _plain(saved), {}
    cells, attributes = _plain(saved.values), saved.attributes
    if saved.kind in ("factor", "ordered"):
        places = cells.fillna(0).to_numpy(int) - 1
        levels = pd.Index(np.asarray(attributes["levels"]))
        dtype = pd.CategoricalDtype(levels.dropna().unique(), ordered=saved.kind == "ordered")
        return pd.Series(levels).reindex(places).astype(dtype), {}
    if saved.kind == "Date":
        return pd.to_datetime(cells.astype(float), unit="D"), {}
    if saved.kind == "POSIXct":
        zone = str(attributes.get("tzone", [""])[0])
        times = pd.to_datetime(cells.astype(float), unit="s")
        return times if zone in ("", "UTC", "GMT") else times.dt.tz_localize("UTC").dt.tz_convert(zone), {}
    if saved.kind == "integer64":
        numbers = pd.Series(cells.to_numpy(np.float64).view(np.int64), dtype="Int64")
        return numbers.mask(numbers == _NO_INTEGER), {}
    is_declared = cells.isin(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        is_declared |= cells.between(*attributes["na_range"]).fillna(False)
    codes: Any = attributes.get("labels")
    labels = codes.to_series().items() if hasattr(codes, "to_series") else ()
    return cells.mask(is_declared), {code: str(label) for label, code in labels if pd.notna(code)}


def _plain(values: Any) -> pd.Series:
    """A list, which is of no use as a column, is empty."""
    values = getattr(values, "values", values)
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        return pd.Series([], dtype=object)
    cells = pd.Series(np.ma.getdata(values))
    return cells.convert_dtypes().mask(np.ma.getmaskarray(values)) if np.ma.is_masked(values) else cells
