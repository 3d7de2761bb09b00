"""A workbook's sheets, as grids of text."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.tables.numerals import Stored


def grids(path: Path) -> dict[str, list[list[str]]]:
    is_old = path.suffix.lower() == ".xls"
    with_merged_cells = {"formatting_info": True} if is_old else {"read_only": False}
    with pd.ExcelFile(path, "xlrd" if is_old else "openpyxl", engine_kwargs=with_merged_cells) as file:
        return {str(name): _grid(file, str(name), is_old) for name in file.sheet_names}


def _grid(file: Any, name: str, is_old: bool) -> list[list[str]]:
    """A merged cell is in every row that it spans. Only a number is in every column, since text may be a title."""
    sheet = file.parse(name, header=None, dtype=object, keep_default_na=False).to_numpy(object, copy=True)
    if is_old:
        merged = file.book.sheet_by_name(name).merged_cells
    else:
        spans = file.book[name].merged_cells.ranges
        merged = [(span.min_row - 1, span.max_row, span.min_col - 1, span.max_col) for span in spans]
    for top, bottom, left, right in merged:
        for cell in sheet[top : top + 1, left : left + 1].flat:
            sheet[top:bottom, left : left + 1 if isinstance(cell, str) else right] = cell
    return [list(map(_as_typed, row)) for row in sheet]


def _as_typed(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, float):
        return "" if np.isnan(cell) else Stored(cell)
    return str(cell).strip()
