"""Numbers as people write them: with a decimal point or comma, and perhaps with their thousands marked."""

import re
from collections.abc import Iterable

import numpy as np

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(rf"[-+−]?([1-9]\d{{0,2}}([{other} \xa0\u202f'’]\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in _OTHER.items()
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + " \xa0\u202f'’")})
    for mark, other in _OTHER.items()
}


class Stored(str):
    """A number from a file that has types, whose point can only be a decimal one."""


def are_numbers(cells: Iterable[str], mark: str) -> bool:
    return all(_FORMS[mark].fullmatch(cell) and re.search(r"\d", cell) for cell in cells)


def is_ambiguous(cell: str) -> bool:
    """Such as 1.234 and 1,234."""
    return _EITHER.fullmatch(cell) is not None and not isinstance(cell, Stored)


def marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some of the cells leave no doubt about."""
    found: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and len(cell) > 1:
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            found.update(fitting if len(fitting) == 1 else ())
    return found


def parse(cells: np.ndarray, mark: str) -> np.ndarray:
    """The cells that are numbers under this decimal `mark` become floats; the others stay as they are."""
    form, to_plain = _FORMS[mark], _TO_PLAIN[mark]

    def number(cell: object) -> object:
        try:
            return float(cell.translate(to_plain)) if isinstance(cell, str) and form.fullmatch(cell) else cell
        except ValueError:
            return cell

    parsed = np.array([number(cell) for cell in cells], dtype=object)
    return parsed if any(isinstance(cell, str) for cell in parsed) else parsed.astype(np.float64)
