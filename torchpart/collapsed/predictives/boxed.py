"""Predictives of any types behind one type, so that the engine for views is compiled once for all kernels and mixes.

Each is written to memory as compiled code holds it, and its methods are reached through a C function's address.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from torchpart.backends.jit import c_function, inlined, specialised
from torchpart.collapsed.predictives.base import Predictive, draw_atom, log_gain, revise

_LOG_GAIN, _REVISE, _DRAW_ATOM = range(3)
_SIGNATURE = types.float64(*[types.int64] * 6, types.float64, types.int64)
_KERNEL_TYPE: Any = None
"""Each compiled copy of `_dispatch` has its own."""


class Boxed(NamedTuple):
    empty: ndarray
    function: int  # the address of `_dispatch`
    record: int  # and of the kernel
    revises: bool

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        return _call(self, _LOG_GAIN, cluster, x, sign, 0)

    def revise(self, cluster: ndarray, x: ndarray, sign: float) -> None:
        if self.revises:
            _call(self, _REVISE, cluster, x, sign, 0)

    def draw_atom(self, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
        _call(self, _DRAW_ATOM, cluster, atom, 0.0, _address_of(stream))


class Boxes(NamedTuple):
    """What compiled code needs of a `Shelf`."""

    empty: ndarray  # [kernel, the longest cluster]
    entries: ndarray  # [kernel, 4]: its cluster's length, and the other fields of `Boxed`


class Shelf:
    """Holds the memory that its `boxes` point to, so it must outlive them."""

    def __init__(self, kernels: Sequence[Any]) -> None:
        self.kernels: Sequence[Predictive] = kernels
        self.boxes = Boxes(
            np.zeros((len(kernels), max(len(kernel.empty) for kernel in kernels))),
            np.empty((len(kernels), 4), np.int64),
        )
        self._records = []
        for kernel, empty, entry in zip(kernels, *self.boxes, strict=True):
            kind: Any = type(kernel)
            write = specialised(_write, kind)
            record = np.empty(write(kernel, np.empty(0, np.uint64)), np.uint64)
            write(kernel, record)
            self._records.append(record)
            empty[: len(kernel.empty)] = kernel.empty
            function = _dispatcher(numba.typeof(kernel)).address
            entry[:] = len(kernel.empty), function, record.ctypes.data, hasattr(kernel, "revise")


@inlined
def unbox(boxes: Boxes, index: int) -> Boxed:
    entry = boxes.entries[index]
    return Boxed(boxes.empty[index, : entry[0]], entry[1], entry[2], entry[3] != 0)


@inlined
def _call(kernel: Boxed, method: int, cluster: ndarray, x: ndarray, sign: float, stream: int) -> float:
    arguments = (kernel.record, method, _address_of(cluster), len(cluster), _address_of(x), len(x), sign, stream)
    return float(_call_address(kernel.function, arguments))


@cache
def _dispatcher(kernel_type: Any) -> Any:
    return c_function(_dispatch, _SIGNATURE, kernel_type.instance_class, _KERNEL_TYPE=kernel_type)


def _dispatch(
    record: int, method: int, cluster_start: int, length: int, x_start: int, width: int, sign: float, stream: int
) -> float:
    kernel = _load(_KERNEL_TYPE, record)
    cluster, x = _array_at(np.float64, cluster_start, length), _array_at(np.float64, x_start, width)
    if method == _LOG_GAIN:
        return log_gain(kernel, cluster, x, sign)
    if method == _REVISE:
        revise(kernel, cluster, x, sign)
    else:
        draw_atom(kernel, cluster, x, _array_at(np.uint64, stream, 1))
    return 0.0


def _write(kernel: Any, record: ndarray) -> int:
    """Returns the words that it needs, and writes only if the `record` has them."""
    if len(record) >= _words(kernel):
        _store(kernel, _address_of(record))
    return int(_words(kernel))


@intrinsic
def _call_address(typing: Any, function: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in unpacked])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)

    return types.float64(types.int64, types.Tuple(_SIGNATURE.args)), generate


@intrinsic
def _address_of(typing: Any, array: Any) -> Any:
    """Only of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, ir.IntType(64))

    return (types.int64(array), generate) if array.layout == "C" else None


@intrinsic
def _array_at(typing: Any, number: Any, address: Any, length: Any) -> Any:
    """Of numbers of 8 bytes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.return_type)(context, builder)
        size = context.get_constant(types.intp, 8)
        start = builder.inttoptr(values[1], array.data.type)
        context.populate_array(array, data=start, shape=[values[2]], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return number.dtype[::1](number, types.int64, types.int64), generate


@intrinsic
def _words(typing: Any, kernel: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.intp, -(-context.get_abi_sizeof(values[0].type) // 8))

    return types.intp(kernel), generate


@intrinsic
def _store(typing: Any, kernel: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[0], builder.inttoptr(values[1], values[0].type.as_pointer()))

    return types.void(kernel, types.int64), generate


@intrinsic
def _load(typing: Any, kernel_type: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[1], context.get_value_type(signature.return_type).as_pointer()))

    return kernel_type.instance_type(kernel_type, types.int64), generate
