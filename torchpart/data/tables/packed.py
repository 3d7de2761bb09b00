"""Compressed files, which are unpacked only up to a limit."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from torchpart.errors import InputError, listing

MOST_BYTES, MOST_RATIO, ALWAYS_ALLOWED_BYTES = 2**32, 200, 2**26
"""A file may unpack to the first of these, and to the second times its size. Real tables shrink about tenfold."""
_PIECE_BYTES = 2**20
_STREAMS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself; or if its suffix says that it is compressed, a temporary one with what it holds."""
    suffix = path.suffix.lower()
    if suffix not in (*_STREAMS, ".zip"):
        if zipfile.is_zipfile(path):  # as a workbook is
            with _damage(), zipfile.ZipFile(path) as archive:
                _check_size(sum(member.file_size for member in archive.infolist()), path)
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with _damage(), _opened(path, suffix) as (name, source), (Path(folder) / name).open("wb") as target:
            while piece := source.read(_PIECE_BYTES):
                _check_size(target.tell() + len(piece), path)
                target.write(piece)
        yield Path(folder) / name


@contextmanager
def _opened(path: Path, suffix: str) -> Iterator[tuple[str, IO[bytes]]]:
    """A name with the suffix of what is packed, and its bytes."""
    if suffix in _STREAMS:
        with _STREAMS[suffix](path) as source:
            yield f"table{Path(path.stem).suffix}", source
        return
    with zipfile.ZipFile(path) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        members = [member for member in files if not PurePosixPath(member.filename).name.startswith(".")]
        if len(members) != 1:
            names = listing([member.filename for member in members]) or "none"
            raise InputError(f"a zip file must hold one table, but its files are: {names}. Unpack it.")
        _check_size(members[0].file_size, path)
        with archive.open(members[0]) as source:
            yield f"table{PurePosixPath(members[0].filename).suffix}", source


def _check_size(size: int, path: Path) -> None:
    if size > (most := min(MOST_BYTES, max(ALWAYS_ALLOWED_BYTES, MOST_RATIO * path.stat().st_size))):
        raise InputError(
            f"it unpacks to over {most / 2**20:,.0f} MiB, which is the limit for a file of its size. If you trust it, "
            "unpack it yourself, or save it as CSV."
        )


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"it cannot be unpacked ({error}).") from None
