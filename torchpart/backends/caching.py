"""Numba's cache on disk."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature
from numba.core.typing import Signature

_NO_CACHE = (
    "Compiled code could not be kept, so every process compiles it again. Set the environment variable "
    "NUMBA_CACHE_DIR to a folder that can be written to, on a disk that has room."
)
_notes: set[str] = set()
_LIBRARIES = {"collections", "llvmlite", "numba", "numpy", "scipy", "torch", "typing"}
_COMPILER = b"".join((Path(__file__).parent / name).read_bytes() for name in ("jit.py", "cpu/lanes.py"))
"""These files teach Numba options and operators, which no function refers to by name."""


class _Cache(FunctionCache):
    """It notices an edit to anything that is compiled into its function. A fit does not need its writes to succeed."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), digest(self._py_func, signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (ImportError, AttributeError):  # the index names a class that has since moved
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _notes.add(_NO_CACHE)
            self._forget()  # the index is written first, and could now name a file of older code

    def _forget(self) -> None:
        with suppress(OSError):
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


def digest(*things: Any) -> str:
    """Of the code and the constants that functions refer to, and of the methods of the tuples in Numba's types."""
    found = hashlib.sha256(_COMPILER)
    for piece in _pieces(things, set()):
        found.update(piece)
    return found.hexdigest()


def _pieces(thing: Any, seen: set[int]) -> Iterator[bytes]:
    if isinstance(thing, int | float | str | bytes | NoneType):
        yield repr(thing).encode()
    elif isinstance(thing, np.ndarray | np.generic):
        yield thing.tobytes()
    elif id(thing) not in seen:
        seen.update([id(thing)] * isinstance(thing, FunctionType | type))
        for part in _parts(thing):
            yield from _pieces(part, seen)


def _parts(thing: Any) -> Iterable[Any]:
    """Those that compiled code can depend on."""
    match thing:
        case tuple() | list():
            return thing
        case frozenset():
            return sorted(map(repr, thing))
        case CodeType():
            return thing.co_code, thing.co_names, thing.co_consts
        case FunctionType() if thing.__module__.partition(".")[0] not in _LIBRARIES:
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return thing.__code__, thing.__defaults__, cells, list(_referred_to(thing))
        case type() if issubclass(thing, tuple):
            return [member for name, member in vars(thing).items() if name == "_fields" or not name.startswith("_")]
        case types.BaseTuple():
            return getattr(thing, "instance_class", None), thing.types
        case Signature():
            return thing.args
    return [getattr(thing, name) for name in ("py_func", "_defn") if hasattr(thing, name)]  # a jitted function's own


def _referred_to(function: FunctionType) -> Iterator[Any]:
    """Its globals, and those that it takes from another module of its package."""
    names = list(dict.fromkeys(_names_in(function.__code__)))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] == function.__module__.partition(".")[0]:
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in (constant for constant in code.co_consts if isinstance(constant, CodeType)):
        yield from _names_in(inner)


def cache_notes() -> list[str]:
    return list(_notes)
