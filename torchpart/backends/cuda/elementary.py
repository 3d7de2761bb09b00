"""Exponentials and logarithms, on which the kernels spend most of their arithmetic.

CUDA's own take a branch for each number in float64, so that a thread cannot work on several at once. These take none.
"""

import math

import triton
import triton.language as tl

LOG_2 = tl.constexpr(math.log(2))
BIAS = tl.constexpr(1023)
"""A float64 stores its exponent plus this, above 52 bits of mantissa."""
ROUNDER = tl.constexpr(1.5 * 2**52 + BIAS.value)
"""Adding it rounds to a whole number, and leaves that in the lowest bits as a float64 stores its exponent."""
DEGREE = tl.constexpr(11)
"""Of Taylor's series, whose relative error within log(2) / 2 of 0 is then below 1e-14."""
TERMS = tl.constexpr(tuple(1 / math.factorial(power) for power in range(DEGREE.value, -1, -1)))


@triton.jit
def exp(x: tl.tensor) -> tl.tensor:
    """For `x` from -700 to 700. The caller replaces the results of any others."""
    if x.dtype == tl.float64:
        rounded = x * (1 / LOG_2) + ROUNDER
        rest = x - (rounded - ROUNDER) * LOG_2
        series = TERMS[0] * rest + TERMS[1]
        for term in tl.static_range(2, DEGREE + 1):
            series = series * rest + TERMS[term]
        result = series * (rounded.to(tl.int64, bitcast=True) << 52).to(tl.float64, bitcast=True)
    else:
        result = tl.exp(x)
    return result


@triton.jit
def _multiply(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    return first * second


@triton.jit
def sum_of_logs(x: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    """Of positive float64 numbers, at most 1,000 along the axis. It takes just the log of the mantissas' product."""
    exponents = (x.to(tl.int64, bitcast=True) >> 52).to(tl.int32) - BIAS
    mantissas = x * ((-exponents + BIAS).to(tl.int64) << 52).to(tl.float64, bitcast=True)
    return tl.log(tl.reduce(mantissas, axis, _multiply)) + tl.sum(exponents, axis).to(tl.float64) * LOG_2
