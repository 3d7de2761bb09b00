"""Reading delimited text files."""

import codecs
import csv
import sys
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from torchpart.errors import InputError

_DELIMITERS = ",;\t"
_CHUNK_ROWS = 50_000


def read_table(path: Path, text_columns: Collection[str] = ()) -> pd.DataFrame:
    """A CSV or TSV file as a frame.

    `text_columns` stay as typed. Any other column is float64 if every cell is a number; if not, its cells are left
    for the data's own checks to name. Blank lines are skipped, and spaces around a cell are dropped.
    """
    try:
        with path.open(encoding=_encoding(path), newline="") as file:
            return _parse(_records(file), text_columns)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16. Save it as 'CSV UTF-8'.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1024)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start:
        raise UnicodeError
    return "utf-8-sig"


def _records(file: TextIO) -> Iterator[list[str]]:
    """The header and then the rows, each as long as the header."""
    opening = []
    for line in file:
        opening.append(line)
        if line.strip():
            break
    else:
        raise InputError("the table is empty.")
    delimiter = max(_DELIMITERS, key=lambda mark: len(next(csv.reader(opening[-1:], delimiter=mark))))
    reader = csv.reader(chain(opening, file), delimiter=delimiter, skipinitialspace=True, strict=True)
    width = 0
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if not any(cells):
                continue
            width = width or len(cells)
            if len(cells) != width:
                raise InputError(
                    f"line {reader.line_num} has {len(cells)} cells, but the header has {width}. The header must be "
                    f"the first line, and a cell that contains {delimiter!r} must be in double quotes."
                )
            yield cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV ({error}). Check its double quotes.") from None


def _parse(records: Iterator[list[str]], text_columns: Collection[str]) -> pd.DataFrame:
    header = next(records, None)
    if header is None:
        raise InputError("the table is empty.")
    pieces: list[list[np.ndarray]] = [[np.empty(0)] for _ in header]
    while chunk := list(islice(records, _CHUNK_ROWS)):
        for name, column, cells in zip(header, pieces, zip(*chunk, strict=True), strict=True):
            column.append(_text(cells) if name in text_columns else _numbers_or_text(cells))
    frame = pd.DataFrame({index: np.concatenate(column) for index, column in enumerate(pieces)})
    return frame.set_axis(header, axis=1)


def _text(cells: Sequence[str]) -> np.ndarray:
    return np.array([sys.intern(cell) for cell in cells], dtype=object)


def _numbers_or_text(cells: Sequence[str]) -> np.ndarray:
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        return _text(cells)
