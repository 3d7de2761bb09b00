"""A vector of `LANES` float64 values for Numba code, so that a loop over atoms handles a tile of rows at once.

Inside `@njit` code, `load(table, i)` reads row i of a C-contiguous [n, LANES] array, and the result takes
+, -, * and / with vectors and numbers. LLVM splits each operation over the CPU's own vector registers. Numba's
automatic vectoriser cannot keep these loops' sums in registers, and leaves `exp` and `log` as scalar calls.

Numba's cache does not see edits to this file: delete `__pycache__` after changing it. Never compile a caller with
`fastmath`, which would optimise away the rounding that `exp` relies on.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 64

_DOUBLE, _INDEX, _LONG = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchpart_lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _constant(value: float, kind: Any = _DOUBLE) -> Any:
    return ir.Constant(ir.VectorType(kind, LANES), [value] * LANES)


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each number repeated in every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_constant(0.0), number, _INDEX(0))
            value = builder.shuffle_vector(first, first, _constant(0, _INDEX))
        vectors.append(value)
    return vectors


def _unary(emit: Callable[[Any, Any], Any], result: Any = _LANES) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, arguments))

    return intrinsic(lambda typing, x: (result(x), generate))


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, arguments))

    return intrinsic(lambda typing, x, y: (_LANES(x, y), generate))


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE))
    for python_operator in operators:
        overload(python_operator)(lambda x, y: (lambda x, y: apply(x, y)) if _LANES in (x, y) else None)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(table.data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


def _is_table(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float64 and kind.layout == "C"


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=8)

    return (_LANES(table, row), generate) if _is_table(table) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=8)

    return (types.void(table, row, _LANES), generate) if _is_table(table) else None


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule; the constant term comes first."""
    value = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _constant(coefficient), flags=_FUSE)
    return value


def _emit_exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^n exp(r), with n the integer nearest x / log 2 and a Taylor series in the small remainder r."""
    integers = ir.VectorType(_LONG, LANES)
    # Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits, ready to shift into the exponent.
    rounder = _constant(1.5 * 2**52 + 1023)
    shifted = builder.fadd(builder.fmul(x, _constant(1 / math.log(2))), rounder)
    whole = builder.fmul(builder.fsub(shifted, rounder), _constant(math.log(2)), flags=_FUSE)
    rest = builder.fsub(x, whole, flags=_FUSE)
    series = _polynomial(builder, rest, [1 / math.factorial(power) for power in range(12)])
    scale = builder.shl(builder.bitcast(shifted, integers), _constant(52, _LONG))
    return builder.fmul(series, builder.bitcast(scale, _VECTOR))


def _from_root_half(builder: Any, x: Any) -> Any:
    """The bits of x, offset so that the exponent steps at √2 and not at 2."""
    bits = builder.bitcast(x, ir.VectorType(_LONG, LANES))
    return builder.add(bits, _constant(0x3FF0000000000000 - _ROOT_HALF_BITS, _LONG))


def _emit_exponent(builder: Any, x: Any) -> Any:
    # The exponent's bits, placed at the low end of the number 2^52, read as 2^52 + 1023 + n.
    bits = builder.lshr(_from_root_half(builder, x), _constant(52, _LONG))
    biased = builder.bitcast(builder.or_(bits, _constant(0x4330000000000000, _LONG)), _VECTOR)
    return builder.fsub(biased, _constant(2.0**52 + 1023))


def _emit_fraction(builder: Any, x: Any) -> Any:
    bits = builder.and_(_from_root_half(builder, x), _constant(2**52 - 1, _LONG))
    return builder.bitcast(builder.add(bits, _constant(_ROOT_HALF_BITS, _LONG)), _VECTOR)


def _emit_log(builder: Any, x: Any) -> Any:
    """log x = n log 2 + 2 atanh(s), where x = 2^n m and s = (m - 1) / (m + 1)."""
    power, m = _emit_exponent(builder, x), _emit_fraction(builder, x)
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * term + 1) for term in range(8)])
    whole = builder.fmul(power, _constant(math.log(2)), flags=_FUSE)
    return builder.fadd(whole, builder.fmul(s, series, flags=_FUSE), flags=_FUSE)


def _emit_total(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _VECTOR])
    reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
    return builder.call(reduce, [_DOUBLE(-0.0), x], fastmath=("reassoc", "contract"))


splat = _unary(lambda builder, x: x)
"""A number in every lane."""
exp = _unary(_emit_exp)
"""For arguments between -700 and 700, with a relative error under 1e-13."""
log = _unary(_emit_log)
"""For positive, normal arguments, with an error under 1e-13."""
exponent, fraction = _unary(_emit_exponent), _unary(_emit_fraction)
"""n and m such that a positive, normal x is 2^n m, with m between √½ and √2."""
total = _unary(_emit_total, types.float64)
"""The sum of the lanes."""
maximum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
"""The second argument where either is NaN."""
below = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), _constant(1.0), _constant(0.0)))
"""1 where x < y, else 0."""
