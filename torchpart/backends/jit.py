"""Compiled code that is written once and specialised to the kernel and the prior that it is given.

A compiled part is a `NamedTuple` of arrays and numbers, whose methods Numba compiles. Compiled code cannot call a
method, so it calls a `generic` function of the same name, with the part as the first argument.

None of this code may allocate. That lets Numba leave out its counting of references, which would otherwise cost more
than the arithmetic, so all working space is passed in.
"""

import hashlib
import operator
from collections.abc import Callable, Sequence
from functools import cache
from types import FunctionType
from typing import Any, TypeVar, cast

from llvmlite import binding as llvm
from numba import njit
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.containers import BaseNamedTuple, BaseTuple
from numba.extending import intrinsic, overload

from torchpart.backends.caching import cached, cached_c_function

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},  # so that sums can use vector instructions; infinities keep their meaning
}
_INLINED = _OPTIONS | {"forceinline": True}


def _overloaded(function: Function, options: dict[str, Any], pick: Callable[..., Any] | None = None) -> Function:
    """`pick` chooses what to compile for some types of arguments. By default it is the `function` itself."""
    register = overload(function, jit_options=options | {"pipeline_class": LinkOnly}, strict=False)
    register(pick or (lambda *arguments: function))
    return function


def compiled(function: Function) -> Function:
    """Lets compiled code call `function`."""
    return _overloaded(function, _OPTIONS)


def inlined(function: Function) -> Function:
    """As `compiled`, for a small function in an inner loop."""
    return _overloaded(function, _INLINED)


def slicing(function: Function) -> Function:
    """As `inlined`, for a function that returns part of an array, which Numba allows only if it counts references."""
    return cast(Function, njit(inline="always")(function))


def generic(default: Function) -> Function:
    """In compiled code, stands for the method of this name of its first argument, or else for its own body."""
    return _overloaded(default, _INLINED, lambda *given: getattr(given[0].instance_class, default.__name__, default))


@intrinsic
def rows_at(typing: Any, part: Any, index: Any) -> Any:
    """In compiled code, a `NamedTuple` in which each array, at any depth, is replaced by its row at `index`."""

    def row_type(kind: Any) -> Any:
        if isinstance(kind, BaseNamedTuple):
            return BaseTuple.from_types([row_type(field) for field in kind], kind.instance_class)
        if isinstance(kind, types.Array):
            return kind.copy(ndim=kind.ndim - 1) if kind.ndim > 1 else kind.dtype
        return kind

    def row(context: Any, builder: Any, kind: Any, value: Any, at: Any) -> Any:
        if isinstance(kind, BaseNamedTuple):
            fields = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            return context.make_tuple(builder, row_type(kind), [row(context, builder, *field, at) for field in fields])
        if isinstance(kind, types.Array):
            return context.get_function(operator.getitem, row_type(kind)(kind, types.intp))(builder, (value, at))
        return value

    return row_type(part)(part, types.intp), lambda context, builder, _, values: row(context, builder, part, *values)


def allocating(function: Function) -> Function:
    """As `compiled`, with Numba's own rules for arithmetic and memory, for the parts of a plain `njit` loop."""
    return _overloaded(function, {"error_model": "numpy"})


def for_lanes(function: Function) -> Function:
    """As `compiled`, but its arithmetic is never reordered, which `backends/cpu/lanes.py` relies on."""
    return _overloaded(function, _OPTIONS | {"fastmath": False})


@cache
def specialised(function: Callable[..., Any], *parts: Any) -> Callable[..., Any]:
    """`function`, compiled for these classes of parts, to be called from Python. It releases the GIL."""
    return cached(nogil=True, **_OPTIONS)(_own_copy(function, parts, {}))


def c_function(function: Callable[..., Any], signature: Any, part: Any, **constants: Any) -> Any:
    """`function`, compiled for a class of part and these values of its globals, to be called at its `address`."""
    options = {key: value for key, value in _OPTIONS.items() if key != "no_cfunc_wrapper"}
    return cached_c_function(_own_copy(function, [part], constants), signature, **options)


def _own_copy(function: Callable[..., Any], parts: Sequence[Any], constants: dict[str, Any]) -> FunctionType:
    """With a name for these parts, so that it has files of its own in the cache, and two processes seldom share one."""
    variant = str([constants, *(part.__name__ for part in parts)])
    copy = FunctionType(function.__code__, function.__globals__ | constants, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{hashlib.sha256(variant.encode()).hexdigest()[:12]}"
    return copy


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """The engine is given no code, but only the variables in which Numba records each function's environment."""
        whole = self._final_module  # type: ignore[has-type]
        variables = (str(variable) for variable in whole.global_variables if variable.linkage == llvm.Linkage.common)
        self._final_module = llvm.parse_assembly("\n".join(variables))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()
        self._in_engine, self._final_module = self._final_module, whole


class LinkOnly(Compiler):
    """A pipeline for functions that only compiled code calls.

    Numba optimises every function, with all that it calls, and makes machine code of it. So a leaf is optimised once
    for each level above it, and only the last result is ever run. Here a function is left as it is until the caller
    from Python is compiled. Were Numba to rename the methods of `_Unoptimised`, compiling would only be slower.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _Unoptimised(target.codegen(), "torchpart"), *others)
