"""Keeping a folder to one fit at a time, and replacing its run without ever being left with none.

A run that is to replace another is written to a folder inside that one. Once it has its summary it is whole, and it is
the folder's run: readers look there first, and the next claim finishes moving it up if this one is killed.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchpart.data.archive import read_header
from torchpart.errors import InputError
from torchpart.storage import folder
from torchpart.storage.folder import ARRAYS, CONFIG, DATA, NEXT, POSITION, REPORT, START, SUMMARY
from torchpart.storage.migrations import unlisted_tables

LOCK = ".lock"
_OF_ANY_RUN = (SUMMARY, REPORT, CONFIG, DATA, START, ARRAYS)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """The system releases the lock of a process that dies."""
    with ExitStack() as stack:
        with folder.writing(path):
            if not path.exists():
                path.mkdir(parents=True, exist_ok=True)
                stack.callback(remove_if_empty, path)
            try:
                stack.enter_context(FileLock(path / LOCK, timeout=0))
            except Timeout:
                raise InputError(f"another fit is writing to {path}. Wait for it, or choose another folder.") from None
        stack.callback(_remove_lock, path)
        _settle(path)
        stack.callback(_settle, path)
        yield


def place_for(path: Path, tables: Iterable[str], force: bool, source: Path | None) -> Path:
    """Where to write a new run in a claimed folder. It may have these `tables`, and its data came from `source`."""
    tables = list(tables)
    old = _files_of_the_run(path, tables)
    in_the_way = [file for file in _files(path, tables) if file.exists()]
    if source is not None and source in [file.resolve() for file in (*old, *in_the_way)]:
        raise InputError(f"a run in {path} would overwrite the data file {source.name}. Choose another folder.")
    for file in (file for file in in_the_way if file not in old):
        raise InputError(f"{path} already holds {file.name}, which no run wrote. Move it, or choose another folder.")
    if not old:
        return path
    if not force:
        held = "an unfinished run, which resume can finish" if (latest(path) / POSITION).exists() else "a run"
        raise InputError(f"{path} already holds {held}. Choose another folder, or use --force (force=True in Python).")
    return path / NEXT


def latest(path: Path) -> Path:
    """Where the run is that `resume` goes on with."""
    return path / NEXT if (path / NEXT / POSITION).exists() and not (path / NEXT / SUMMARY).exists() else path


def remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        path.rmdir()


def _remove_lock(path: Path) -> None:
    with suppress(OSError):  # Windows keeps an open file
        (path / LOCK).unlink()


def _files(path: Path, tables: Iterable[str]) -> list[Path]:
    return [path / name for name in (*(f"{table}.csv" for table in tables), *_OF_ANY_RUN)]


def _files_of_the_run(path: Path, tables_if_damaged: Iterable[str] = ()) -> list[Path]:
    """None, unless there is a run."""
    if not (path / ARRAYS).exists():
        has_begun = (path / POSITION).exists() or ((path / CONFIG).exists() and (path / DATA).exists())
        return _files(path, []) if has_begun else []
    try:
        header = read_header(path / ARRAYS)
        return _files(path, header.get("tables") or unlisted_tables(header))
    except (InputError, KeyError):
        return _files(path, tables_if_damaged)


def _settle(path: Path) -> None:
    """Move a whole new run up. Leave one that can be resumed, and remove the scraps of any other."""
    new = path / NEXT
    with folder.writing(path):
        if (new / SUMMARY).exists():
            if (new / ARRAYS).exists():  # otherwise the move has begun, and the old run has gone
                folder.remove_checkpoint(path)
                for file in _files_of_the_run(path):
                    if file.parent == path:
                        file.unlink(missing_ok=True)
            folder.remove_checkpoint(new)
            for name in sorted(os.listdir(new), key=lambda name: (name != ARRAYS, name == SUMMARY)):
                (new / name).replace(path / name)
        if new.exists() and not (new / POSITION).exists():
            shutil.rmtree(new)
