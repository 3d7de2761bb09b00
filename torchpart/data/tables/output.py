"""Writing tables that a spreadsheet can open safely."""

import re
from typing import IO, Any

import pandas as pd

_FORMULA = re.compile(r"(?![-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[=+\-@]|[\t\r])")


def write_csv(table: pd.DataFrame, file: IO[Any]) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. Numbers do not."""
    safe = table.set_axis([_as_text(name) for name in table.columns], axis=1)
    for at, (_, cells) in enumerate(table.items()):
        if cells.dtype.kind == "O" and any(_as_text(cell) is not cell for cell in cells.unique()):
            safe.isetitem(at, cells.astype(object).map(_as_text).to_numpy())
    safe.to_csv(file, index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
