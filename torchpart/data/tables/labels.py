"""Value labels, as Stata, SPSS and R keep them beside a column of codes."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchpart.data.columns import as_text, is_missing
from torchpart.data.tables.reading import Wanted
from torchpart.errors import listing

_NO_ANSWER = re.compile(
    r"refus|declin|do(n.?t| not) know|unknown|no (answer|response)|prefer not|inapplicable|missing|skipped|\bdk\b"
    r"|not (applicable|answered|asked|available|known|stated|ascertained)",
    re.IGNORECASE,
)
_SPARE_CODE = re.compile(r"-?(9+[6-9]|7{2,}|8{2,})|-[7-9]")
"""Those that surveys keep for answers that are not on the scale."""


def labelled(codes: pd.Series, labels: Mapping[Any, str], wanted: Wanted) -> pd.Series:
    """Categories in the order of their codes, if every code has a label. Otherwise the codes are numbers."""
    name = str(codes.name)
    if name in wanted.ids:
        return _categories(codes, labels) if _are_categories(codes, labels, wanted) else codes
    named = [code for code, label in labels.items() if {label, as_text(code)} & set(wanted.missing)]
    codes = codes.mask(codes.isin(named))
    if _are_categories(codes, labels, wanted):
        return _categories(codes, labels)
    present = [code for code in codes.dropna().unique() if code in labels]
    absent = [code for code in present if _means_missing(code, labels[code])]
    kept = [code for code in present if code not in absent]
    if absent and wanted.may_use(name):
        wanted.notes.append(f"In column {name!r}, these codes were taken as missing: {_listed(absent, labels)}.")
    if kept and wanted.may_use(name) and wanted.numbers is None:
        wanted.notes.append(
            f"In column {name!r}, these codes were taken as numbers: {_listed(kept, labels)}. If one means that the "
            "value is missing, list it in data.missing_values."
        )
    return codes.mask(codes.isin(absent))


def _are_categories(codes: pd.Series, labels: Mapping[Any, str], wanted: Wanted) -> bool:
    if wanted.numbers is not None:
        return codes.name not in wanted.numbers
    return bool(codes.dropna().isin(list(labels)).all())


def _categories(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Codes that share a label stay apart."""
    uses = Counter(labels.values())
    names = {code: label if uses[label] == 1 else f"{label} ({as_text(code)})" for code, label in labels.items()}
    cells = codes.astype("category").cat.as_ordered()
    return cells.cat.rename_categories(lambda code: names.get(code, as_text(code)))


def _means_missing(code: Any, label: str) -> bool:
    """A label with a number in it, such as `99 or more`, is of a quantity."""
    is_spare = _SPARE_CODE.fullmatch(as_text(code)) and not re.search(r"\d", label)
    return bool(is_spare or _NO_ANSWER.search(label) or (code != 0 and is_missing(label)))


def _listed(codes: list[Any], labels: Mapping[Any, str]) -> str:
    return listing([f"{as_text(code)} ({labels[code]})" for code in sorted(codes)])
