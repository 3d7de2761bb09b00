"""Compiled code that is written once and specialised to the kernel and the prior that it is given.

A compiled part is a `NamedTuple` of arrays and numbers, whose methods Numba compiles. Compiled code cannot call a
method, so it calls a `generic` function of the same name, with the part as the first argument.

None of this code may allocate. That lets Numba leave out its counting of references, which would otherwise cost more
than the arithmetic, so all working space is passed in.
"""

import hashlib
import operator
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from numba import cfunc, njit
from numba.core import cgutils, event
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic, overload

from torchpart.ops.linking import LinkOnly

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},  # so that sums can use vector instructions; infinities keep their meaning
}


def _compiler(pick: Callable[..., Any], function: Function, inline: bool) -> Function:
    overload(function, jit_options=_OPTIONS | {"forceinline": inline, "pipeline_class": LinkOnly}, strict=False)(pick)
    return function


def compiled(function: Function) -> Function:
    """Lets compiled code call `function`."""
    return _compiler(lambda *arguments: function, function, inline=False)


def inlined(function: Function) -> Function:
    """As `compiled`, for a small function in an inner loop."""
    return _compiler(lambda *arguments: function, function, inline=True)


def slicing(function: Function) -> Function:
    """As `inlined`, for a function that returns part of an array, which Numba allows only if it counts references."""
    return cast(Function, njit(inline="always")(function))


def generic(default: Function) -> Function:
    """In compiled code, stands for the method of this name of its first argument, or else for its own body."""
    return _compiler(lambda *given: getattr(given[0].instance_class, default.__name__, default), default, inline=True)


@intrinsic
def rows_at(typing: Any, arrays: Any, index: Any) -> Any:
    """In compiled code, a `NamedTuple` of arrays with each one's row at `index` in its place."""
    rows = [typing.resolve_function_type(operator.getitem, (array, index), {}) for array in arrays]
    result = BaseTuple.from_types([row.return_type for row in rows], arrays.instance_class)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(rows, cgutils.unpack_tuple(builder, values[0]), strict=True)
        taken = [context.get_function(operator.getitem, row)(builder, (array, values[1])) for row, array in pairs]
        return context.make_tuple(builder, result, taken)

    return result(arrays, index), build


def allocating(function: Function) -> Function:
    """As `compiled`, with Numba's own rules for arithmetic and memory, for the parts of a plain `njit` loop."""
    options = {"error_model": "numpy", "pipeline_class": LinkOnly}
    overload(function, jit_options=options, strict=False)(lambda *arguments: function)
    return function


def for_lanes(function: Function) -> Function:
    """As `compiled`, but its arithmetic is never reordered, which `ops/lanes.py` relies on."""
    options = _OPTIONS | {"fastmath": False, "pipeline_class": LinkOnly}
    overload(function, jit_options=options, strict=False)(lambda *arguments: function)
    return function


@cache
def specialised(function: Callable[..., Any], *parts: Any) -> Callable[..., Any]:
    """`function`, compiled for these classes of parts, to be called from Python. It releases the GIL."""
    return njit(cache=True, nogil=True, **_OPTIONS)(_named_for_the_cache(function, parts, {}))


def c_function(function: Callable[..., Any], signature: Any, part: Any, **constants: Any) -> Any:
    """`function`, compiled for a class of part and these values of its globals, to be called at its `address`."""
    options = {key: value for key, value in _OPTIONS.items() if key != "no_cfunc_wrapper"}
    return cfunc(signature, cache=True, **options)(_named_for_the_cache(function, [part], constants))


def _named_for_the_cache(function: Callable[..., Any], parts: Sequence[Any], constants: dict[str, Any]) -> FunctionType:
    """Numba's cache on disk notices edits to one file only, so the copy's name holds a digest of all the source that
    may be compiled into it. A name for each set of parts also keeps processes from writing to one index at once.
    """
    package = Path(__file__).parents[1]
    files = {Path(str(sys.modules[part.__module__].__file__)) for part in parts}
    folders = {package / layer for layer in ("ops", "kernels", "priors", "mcmc")}
    folders.update(file.parent for file in files if package in file.parents)
    files.update(file for folder in folders for file in folder.glob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files)) + str(constants).encode())
    copy = FunctionType(function.__code__, function.__globals__ | constants, function.__name__)
    copy.__qualname__ = "_".join([function.__name__, *(part.__name__ for part in parts), digest.hexdigest()[:12]])
    return copy


class Compiling(event.Listener):
    """Keeps the time that Numba spends on what its cache lacks, and calls `announce` when it first starts."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self.announce, self.seconds = announce, 0.0
        self._depth, self._began = 0, 0.0

    def on_start(self, _: Any) -> None:
        if not self._depth:
            if not self._began:
                self.announce()
            self._began = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._began

    @contextmanager
    def listening(self) -> Iterator[None]:
        with event.install_listener("numba:compile", self):
            yield
