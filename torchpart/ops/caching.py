"""Numba's cache on disk, where there is a folder that it can write to."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature

_NO_CACHE = (
    "Compiled code could not be kept, so every process compiles it again. Set the environment variable "
    "NUMBA_CACHE_DIR to a folder that can be written to, on a disk that has room."
)
_notes: set[str] = set()


class _Cache(FunctionCache):
    """A fit does not need its writes to succeed."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _notes.add(_NO_CACHE)
            with suppress(OSError):  # the index is written first, and could now name a file of older code
                Path(self._cache_file._index_path).unlink()


def _cache_of(function: Any) -> Any:
    try:
        return _Cache(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
    _notes.add(_NO_CACHE)
    return NullCache()


def cached(**options: Any) -> Callable[[Any], Any]:
    """Numba's `njit`, with these options."""

    def decorate(function: Any) -> Any:
        dispatcher = njit(**options)(function)
        dispatcher._cache = _cache_of(function)
        return dispatcher

    return decorate


def cached_c_function(function: Any, signature: Any, **options: Any) -> Any:
    """Numba's `cfunc`."""
    callback: Any = CFunc(function, normalize_signature(signature), {}, options)
    callback._cache = _cache_of(function)
    callback.compile()
    return callback


def cache_notes() -> list[str]:
    return list(_notes)
