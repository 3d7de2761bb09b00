"""Files that are written atomically and read without pickle: NumPy archives with a JSON header, and frames in them."""

import datetime
import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchpart.errors import InputError

FORMAT_VERSION = 1
ROW_NUMBERS = "(row)"
"""The column in which a saved table that has lost rows keeps the numbers of the others."""
HABITS = "torchpart"
"""The key, in a frame's `attrs`, of the encoding and the decimal mark of the file that it came from."""
_HEADER = "header.npy"
_DECODERS: dict[str, Any] = {
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda parts: pd.Period(*parts),
    "text": str,
}


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    encoded = json.dumps({"format_version": FORMAT_VERSION, **header, "arrays": len(arrays)}).encode()
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {"header": np.frombuffer(encoded, np.uint8), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header = read_header(path)
    with _opened(path) as archive:
        names = [name for name in archive.namelist() if name != _HEADER]
        arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names}
    if len(arrays) != header.get("arrays", len(arrays)):
        raise damaged(path)
    return header, arrays


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path) as archive:
        header = json.loads(_array(archive, _HEADER).tobytes())
        version = int(header["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; this torchpart reads up to {FORMAT_VERSION}. Upgrade.")
    return header


def fingerprint(path: Path) -> str:
    """Of an archive's contents, from the checksums that it has already."""
    with _opened(path) as archive:
        return hashlib.sha256(str(sorted(member.CRC for member in archive.infolist())).encode()).hexdigest()[:16]


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or was not written by torchpart.")


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (FileNotFoundError, PermissionError, IsADirectoryError, MemoryError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    except Exception:  # each layer of the format has errors of its own
        raise damaged(path) from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
    return array


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    """Store columns of NumPy numbers as they are, and any other as codes into its distinct values."""
    columns, arrays = [], {}
    for index, (name, cells) in enumerate(frame.items()):
        entry: dict[str, Any] = {"name": name}
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biufmM":
            arrays[f"column{index}"] = cells.to_numpy()
        else:
            arrays[f"column{index}"], distinct = pd.factorize(cells)
            entry["levels"] = [_encode(level) for level in distinct.tolist()]
            entry["categorical"] = isinstance(cells.dtype, pd.CategoricalDtype)
            if entry["categorical"] and cells.cat.ordered:
                entry["order"] = [_encode(level) for level in cells.cat.categories.tolist()]
        columns.append(entry)
    write_archive(path, {"columns": columns, "habits": frame.attrs.get(HABITS, {})}, arrays)


def read_frame(path: Path) -> pd.DataFrame:
    header, arrays = read_archive(path)
    if "columns" not in header:
        raise InputError(f"{path} does not hold a table.")
    if len(arrays) != len(header["columns"]):
        raise damaged(path)
    frame = {}
    for index, entry in enumerate(header["columns"]):
        cells = pd.Series(arrays[f"column{index}"])
        if "levels" in entry:
            levels = pd.Series([_decode(level) for level in entry["levels"]])
            cells = levels.reindex(cells).reset_index(drop=True)
            cells = cells.astype("category") if entry["categorical"] else cells
        if "order" in entry:
            cells = cells.astype(pd.CategoricalDtype([_decode(level) for level in entry["order"]], ordered=True))
        frame[entry["name"]] = cells
    table = pd.DataFrame(frame)
    table.attrs[HABITS] = header.get("habits", {})
    return table


def _encode(value: Any) -> Any:
    """An id as JSON. One of a type that JSON cannot carry is kept as its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_encode(part) for part in value]
    if isinstance(value, datetime.date):
        return {"timestamp" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"duration": str(pd.Timedelta(value))}
    if isinstance(value, pd.Period):
        return {"period": [value.start_time.isoformat(), value.freqstr]}
    return {"text": str(value)}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(part) for part in value)
    if isinstance(value, dict):
        ((kind, content),) = value.items()
        return _DECODERS[kind](content)
    return value
