"""Reading a table from a file of any kind that torchpart knows, by its suffix."""

import datetime
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.archive import read_frame
from torchpart.data.columns import frame_of, is_numeric, numbers
from torchpart.data.tables.numerals import Stored, parse
from torchpart.data.tables.packed import unpacked
from torchpart.data.tables.reading import ROW_NAMES, Reading, Wanted
from torchpart.data.tables.text import read_text, tabulate
from torchpart.errors import InputError, listing, unknown

_TOTALS = {"total", "totals", "sum", "grand total", "gesamt", "summe", "totale", "somme"}


def read_file(path: Path, reading: Reading, wanted: Wanted) -> pd.DataFrame:
    if path.suffix == ".npz":
        return read_frame(path)
    try:
        path.open("rb").close()
        with unpacked(path) as file:
            frame = _READERS.get(file.suffix.lower(), read_text)(file, reading, wanted)
        _refuse_totals(frame)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return frame


def _excel(path: Path, reading: Reading, wanted: Wanted) -> pd.DataFrame:
    with _through("excel", "a workbook"):
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    grids = {name: [list(map(_as_typed, row)) for row in sheet.to_numpy()] for name, sheet in sheets.items()}
    grid = _choose(grids, reading.sheet, "sheet", lambda cells: max(map(wanted.found_in, cells[:60]), default=-1))
    return tabulate(((line, row) for line, row in enumerate(grid, 1) if any(row)), reading, wanted)


def _as_typed(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, float):
        return "" if np.isnan(cell) else Stored(cell)
    return str(cell).strip()


def _by_pandas(extra: str, kind: str, read: Callable[[Path], Any]) -> Callable[[Path, Reading, Wanted], pd.DataFrame]:
    def reader(path: Path, reading: Reading, wanted: Wanted) -> pd.DataFrame:
        with _through(extra, kind):
            frame = read(path)
        return _typed(frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame, reading, wanted)

    return reader


def _stata(path: Path) -> pd.DataFrame:
    return _labelled(pd.read_stata(path, convert_categoricals=False), pd.read_stata(path))


def _spss(path: Path) -> pd.DataFrame:
    return _labelled(pd.read_spss(path, convert_categoricals=False), pd.read_spss(path))


def _labelled(codes: pd.DataFrame, labels: pd.DataFrame) -> pd.DataFrame:
    """Labels are in the order of their codes. A column with only some, as at the ends of a scale, keeps its numbers."""
    for name, cells in labels.items():
        if isinstance(cells.dtype, pd.CategoricalDtype) and all(isinstance(cell, str) for cell in cells.cat.categories):
            in_order = cells[codes[name].sort_values().index].dropna().unique().tolist()
            codes[name] = cells.astype(pd.CategoricalDtype(in_order, ordered=True))
    return codes


def _r(path: Path, reading: Reading, wanted: Wanted) -> pd.DataFrame:
    with _through("r", "an R file"):
        import rdata

        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "ordered": _ordered_factor,
            "Date": lambda days, _: pd.to_datetime(np.asarray(days, float), unit="D"),
            "POSIXct": lambda seconds, _: pd.to_datetime(np.asarray(seconds, float), unit="s"),
        }
        objects = rdata.conversion.convert(rdata.parser.parse_file(path), classes, default_encoding=reading.encoding)
    named = objects if isinstance(objects, Mapping) else {path.stem: objects}
    tables = {str(name): _r_table(saved) for name, saved in named.items()}
    frames = {name: table for name, table in tables.items() if table is not None}
    frame = _choose(frames, reading.sheet, "data frame", lambda found: wanted.found_in(list(map(str, found.columns))))
    if not pd.api.types.is_numeric_dtype(frame.index):
        frame = frame.reset_index(names=ROW_NAMES, allow_duplicates=True)
    return _typed(frame, reading, wanted)


def _r_table(saved: Any) -> pd.DataFrame | None:
    """A data frame or a matrix, which comes with its names if it has any."""
    if isinstance(saved, pd.DataFrame) or getattr(saved, "ndim", 0) != 2:
        return saved if isinstance(saved, pd.DataFrame) else None
    frame = frame_of(getattr(saved, "values", saved))
    for axis, dimension in enumerate(getattr(saved, "dims", ())):
        frame = frame.set_axis(saved[dimension].values, axis=axis) if dimension in saved.coords else frame  # type: ignore[arg-type]
    return frame


def _ordered_factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, pd.Index(attributes["levels"]), ordered=True)


def _typed(frame: pd.DataFrame, reading: Reading, wanted: Wanted) -> pd.DataFrame:
    """From a file that has types of its own. R keeps whole ids as floats, and they should not gain a `.0`."""
    frame = frame.set_axis(wanted.spell([str(name).strip() for name in frame.columns]), axis=1).reset_index(drop=True)
    for name in wanted.text:
        if list(frame).count(name) == 1 and frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
    for at, (label, cells) in enumerate(frame.items() if reading.decimal else ()):
        if label not in wanted.text and cells.dtype.kind == "O" and is_numeric(cells):
            frame.isetitem(at, parse(cells.to_numpy(object), str(reading.decimal)))
    return frame


def _choose(tables: Mapping[str, Any], sheet: str | int | None, kind: str, score: Callable[[Any], int]) -> Any:
    """The one that is asked for, or else the only one that has the wanted columns."""
    if not tables:
        raise InputError(f"it holds no {kind}.")
    if sheet is None:
        scores = {name: score(table) for name, table in tables.items()}
        if len(best := [name for name in tables if scores[name] == max(scores.values())]) > 1:
            raise InputError(f"it has several {kind}s that could be meant: {listing(best)}. Name one in data.sheet.")
        return tables[best[0]]
    if str(sheet) in tables:
        return tables[str(sheet)]
    if isinstance(sheet, int) and sheet <= len(tables):
        return list(tables.values())[sheet - 1]
    raise InputError(f"data.sheet: {unknown(kind, sheet, tables)}")


@contextmanager
def _through(extra: str, kind: str) -> Iterator[None]:
    """Around a call of another library, each of which has errors of its own for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ImportError:
        raise InputError(f"reading {kind} needs an extra: pip install 'torchpart[{extra}]'") from None
    except Exception as error:
        raise InputError(f"it cannot be read as {kind} ({' '.join(str(error).split())[:200]}).") from None


def _refuse_totals(frame: pd.DataFrame) -> None:
    """A last row that is called a total, and is the sum of the rows above; or half of it, if there are subtotals."""
    labels = [cell for cell in frame.tail(1).to_numpy().ravel() if str(cell).casefold().rstrip(":") in _TOTALS]
    for _, cells in frame.items() if labels and len(frame) > 2 else ():
        try:
            values = numbers(cells.to_frame("y"), "y", may_be_missing=True) if is_numeric(cells) else np.zeros(2)
        except InputError:
            continue
        if values[-1] and np.isclose(np.nansum(values[:-1]), values[-1] * np.array([1, 2]), rtol=1e-3).any():
            raise InputError(f"its last row, {labels[0]!r}, holds the columns' totals. Remove it, and any subtotals.")


_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), _excel),
    **dict.fromkeys((".parquet", ".pq"), _by_pandas("parquet", "a Parquet file", pd.read_parquet)),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), _by_pandas("parquet", "a Feather file", pd.read_feather)),
    **dict.fromkeys((".sav", ".zsav"), _by_pandas("spss", "an SPSS file", _spss)),
    ".dta": _by_pandas("stata", "a Stata file", _stata),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _r),
}
