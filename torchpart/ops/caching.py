"""Numba's cache on disk, where there is a folder that it can write to."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit

_NO_CACHE = (
    "There is no folder in which compiled code can be kept, so every process compiles it again. Set the environment "
    "variable NUMBA_CACHE_DIR to a folder that can be written to."
)
_notes: set[str] = set()


def cached(decorator: Callable[..., Any] = njit, **options: Any) -> Callable[[Any], Any]:
    """One of Numba's decorators, with these options."""

    def decorate(function: Any) -> Any:
        with_options = partial(decorator, **options)
        try:
            return with_options(cache=True)(function)
        except RuntimeError as error:
            if "no locator available" not in str(error):
                raise
        _notes.add(_NO_CACHE)
        return with_options()(function)

    return decorate


def cache_notes() -> list[str]:
    return list(_notes)
