"""`log` and `exp` for the inner loops of compiled code: a table and a short series, at a third of the C library's cost.

They check nothing, and their error is under 1e-13.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchpart.backends.jit import inlined

_MANTISSA_BITS, _TABLE_BITS, _ONE = 52, 7, 1023
_ENTRIES = 2**_TABLE_BITS
_MIDPOINTS = 1 + (np.arange(_ENTRIES) + 0.5) / _ENTRIES
_RECIPROCALS = 1 / _MIDPOINTS
_LOGS = np.log(_MIDPOINTS)
_POWERS_OF_TWO = (2 ** (np.arange(_ENTRIES) / _ENTRIES)).view(np.int64)
_LOG_2 = math.log(2)


@intrinsic
def _bits(typing: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], ir.IntType(64))


@intrinsic
def _from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@inlined
def log(x: float) -> float:
    """For a positive, normal `x`."""
    bits = _bits(x)
    power = (bits >> _MANTISSA_BITS) - _ONE
    entry = (bits >> (_MANTISSA_BITS - _TABLE_BITS)) & (_ENTRIES - 1)
    r = _from_bits(bits - (power << _MANTISSA_BITS)) * _RECIPROCALS[entry] - 1
    square = r * r
    return power * _LOG_2 + _LOGS[entry] + r + square * (r * (1 / 3) - 0.5 + square * (r * 0.2 - 0.25))


@inlined
def exp(x: float) -> float:
    """For `x` from -700 to 700."""
    steps = int(x * (_ENTRIES / _LOG_2) + (_ENTRIES * _ONE + 0.5)) - _ENTRIES * _ONE  # truncating a positive rounds
    r = x - steps * (_LOG_2 / _ENTRIES)
    square = r * r
    power = _from_bits(_POWERS_OF_TWO[steps & (_ENTRIES - 1)] + ((steps >> _TABLE_BITS) << _MANTISSA_BITS))
    return power * (1 + r + square * (0.5 + r * (1 / 6) + square * (1 / 24)))
