"""What is settled once, when a table is first taken in. A saved run keeps the outcome, and is not tidied again."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.columns import visible
from torchpart.errors import InputError, listing


def with_one_spelling(frame: pd.DataFrame, names: Iterable[str]) -> tuple[pd.DataFrame, list[str]]:
    """In these columns, texts that look the same, as with a no-break space for a space, are spelt as the first is."""
    notes = []
    for name in names:
        if not isinstance(cells := frame.get(name), pd.Series) or cells.dtype.kind != "O":
            continue
        if not isinstance(cells.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(cells) != "string":
            continue
        first: dict[str, str] = {}
        usual = {text: first.setdefault(visible(text), text) for text in cells.unique() if isinstance(text, str)}
        for other, one in (others := {text: one for text, one in usual.items() if text != one}).items():
            notes.append(f"In column {name!r}, {other!r} was taken as {one!r}, and so were any others that look alike.")
            frame = frame.assign(**{name: cells.mask(cells.isin(list(others)), cells.astype(object).map(others))})
            break
    return frame, notes


def spelt_alike(levels: Iterable[Any]) -> list[list[str]]:
    """The sets of texts that differ only in case, spaces, a full stop or the coding of their letters."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).removesuffix(".")
        alike.setdefault(plain, []).append(repr(level))
    return [spellings for spellings in alike.values() if len(spellings) > 1]


def aligned(inputs: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Arrays with a row for each item. Those of pandas are put in the order of the first, by their indices."""
    indexed = {name: given for name, given in inputs.items() if isinstance(given, pd.Series | pd.DataFrame)}
    inputs, moved = dict(inputs), []
    for name, given in indexed.items():
        lead, index = next((name, first.index) for name, first in indexed.items())
        if given.index.equals(index) or len(given) != len(index):
            continue
        if index.is_unique and given.index.is_unique and given.index.isin(index).all():
            inputs[name] = given.reindex(index)
            moved.append(name)
        elif not _counts_rows(index) and not _counts_rows(given.index):
            raise InputError(
                f"{lead} and {name} have different indices, so their rows cannot be matched. To match them by "
                "position, pass arrays, as from .to_numpy()."
            )
    return inputs, [f"The rows of {listing(moved)} were matched to those of {lead} by their index."] if moved else []


def _counts_rows(index: pd.Index) -> bool:
    return np.array_equal(index, np.arange(len(index)))
