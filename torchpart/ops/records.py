"""A list of compiled parts (`ops/jit.py`) of one type, which compiled code can index.

A tuple would serve, but its length is part of its type, so each new length would be compiled anew; and Numba's own list
counts references. Here each part is written to a row of memory as compiled code holds it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from torchpart.ops.jit import inlined, specialised


class Records(NamedTuple):
    """The rows point into the parts' arrays, so whoever uses them must keep the parts alive."""

    example: Any  # which gives the type
    memory: ndarray  # [entry, word]

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "Records":
        if len({numba.typeof(part) for part in parts}) > 1:
            raise TypeError("the parts are not all of one type")
        write = specialised(_write, type(parts[0]))
        words = write(parts[0], np.empty(0, np.uint64))
        records = cls(parts[0], np.empty((len(parts), words), np.uint64))
        for part, row in zip(parts, records.memory, strict=True):
            write(part, row)
        return records


@inlined
def entry(records: Records, index: int) -> Any:
    return _load(records.example, records.memory[index])


def _write(part: Any, row: ndarray) -> int:
    """Returns the words that it needs, and writes only if the `row` has them."""
    if len(row) >= _words(part):
        _store(part, row)
    return int(_words(part))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.make_array(signature.args[1])(context, builder, arguments[1])
    return builder.bitcast(row.data, arguments[0].type.as_pointer())


@intrinsic
def _words(typing: Any, part: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, -(-context.get_abi_sizeof(arguments[0].type) // 8))

    return types.intp(part), generate


@intrinsic
def _store(typing: Any, part: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[0], _pointer(context, builder, signature, arguments))

    return types.void(part, row), generate


@intrinsic
def _load(typing: Any, example: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments))

    return example(example, row), generate
