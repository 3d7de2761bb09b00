"""A vector of `LANES` float64 values for Numba code, so that a loop over atoms handles a tile of rows at once.

Inside `@njit` code, `load(table, i)` reads row i of a C-contiguous [n, LANES] array, and the result takes
+, -, * and / with vectors and numbers. LLVM splits each operation over the CPU's own vector registers. Numba's
automatic vectoriser cannot keep these loops' sums in registers, and leaves `exp` and `log` as scalar calls.
A strip is a shorter vector with the same arithmetic: `STRIP` neighbouring entries in one row of a matrix.

Never compile a caller with `fastmath`, which would optimise away the rounding that `exp` relies on.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES, STRIP = 64, 8

_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_LONG = ir.IntType(64)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(name=f"torchpart_lanes_{count}")
        self.count = count


_LANES, _STRIP = _Lanes(LANES), _Lanes(STRIP)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_DOUBLE, numba_type.count))


def _constant(value: float, count: int, kind: Any = _DOUBLE) -> Any:
    return ir.Constant(ir.VectorType(kind, count), [value] * count)


def _vector_among(*kinds: Any) -> _Lanes:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), _LANES)


def _as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each number repeated in every lane."""
    vectors, count = [], _vector_among(signature.return_type, *signature.args).count
    for kind, value in zip(signature.args, arguments, strict=True):
        if not isinstance(kind, _Lanes):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_constant(0.0, count), number, _INDEX(0))
            value = builder.shuffle_vector(first, first, _constant(0, count, _INDEX))
        vectors.append(value)
    return vectors


def _unary(emit: Callable[[Any, Any], Any], result: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, arguments))

    return intrinsic(lambda typing, x: ((result or _vector_among(x))(x), generate))


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, arguments))

    return intrinsic(lambda typing, x, y: (_vector_among(x, y)(x, y), generate))


def _define_operator(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE))

    def for_vectors(x: Any, y: Any) -> Any:
        def operate(x: Any, y: Any) -> Any:
            return apply(x, y)

        return operate if isinstance(x, _Lanes) or isinstance(y, _Lanes) else None

    for python_operator in operators:
        overload(python_operator)(for_vectors)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    """To the lanes at (table, row), or to the strip at (table, row, column)."""
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if count == LANES:
        offset = builder.mul(row, row.type(LANES))
    else:
        column = context.cast(builder, arguments[2], signature.args[2], types.intp)
        offset = builder.add(builder.mul(row, builder.extract_value(table.shape, 1)), column)
    return builder.bitcast(builder.gep(table.data, [offset]), ir.VectorType(_DOUBLE, count).as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, arguments, signature.return_type.count), align=8)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[-1], _pointer(context, builder, signature, arguments, signature.args[-1].count), align=8)


def _is_table(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float64 and kind.layout == "C"


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    return (_LANES(table, row), _emit_load) if _is_table(table) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, value: Any) -> Any:
    return (types.void(table, row, _LANES), _emit_store) if _is_table(table) else None


@intrinsic
def load_strip(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    return (_STRIP(matrix, row, column), _emit_load) if _is_table(matrix) else None


@intrinsic
def store_strip(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    return (types.void(matrix, row, column, _STRIP), _emit_store) if _is_table(matrix) else None


def _filled(x: Any, value: float) -> Any:
    """A constant as long as x."""
    return _constant(value, x.type.count)


def _integers(x: Any, value: int) -> Any:
    return _constant(value, x.type.count, _LONG)


def _bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, ir.VectorType(_LONG, x.type.count))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule; the constant term comes first."""
    value = _filled(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = builder.fadd(builder.fmul(value, x, flags=_FUSE), _filled(x, coefficient), flags=_FUSE)
    return value


def _emit_exp(builder: Any, x: Any) -> Any:
    """exp(x) = 2^n exp(r), with n the integer nearest x / log 2 and a Taylor series in the small remainder r."""
    # Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits, ready to shift into the exponent.
    rounder = _filled(x, 1.5 * 2**52 + 1023)
    shifted = builder.fadd(builder.fmul(x, _filled(x, 1 / math.log(2))), rounder)
    whole = builder.fmul(builder.fsub(shifted, rounder), _filled(x, math.log(2)), flags=_FUSE)
    rest = builder.fsub(x, whole, flags=_FUSE)
    series = _polynomial(builder, rest, [1 / math.factorial(power) for power in range(12)])
    scale = builder.shl(_bits(builder, shifted), _integers(x, 52))
    return builder.fmul(series, builder.bitcast(scale, x.type))


def _from_root_half(builder: Any, x: Any) -> Any:
    """The bits of x, offset so that the exponent steps at √2 and not at 2."""
    return builder.add(_bits(builder, x), _integers(x, 0x3FF0000000000000 - _ROOT_HALF_BITS))


def _emit_exponent(builder: Any, x: Any) -> Any:
    # The exponent's bits, placed at the low end of the number 2^52, read as 2^52 + 1023 + n.
    bits = builder.lshr(_from_root_half(builder, x), _integers(x, 52))
    biased = builder.bitcast(builder.or_(bits, _integers(x, 0x4330000000000000)), x.type)
    return builder.fsub(biased, _filled(x, 2.0**52 + 1023))


def _emit_fraction(builder: Any, x: Any) -> Any:
    bits = builder.and_(_from_root_half(builder, x), _integers(x, 2**52 - 1))
    return builder.bitcast(builder.add(bits, _integers(x, _ROOT_HALF_BITS)), x.type)


def _emit_log(builder: Any, x: Any) -> Any:
    """log x = n log 2 + 2 atanh(s), where x = 2^n m and s = (m - 1) / (m + 1)."""
    power = _emit_exponent(builder, x)
    m = _emit_fraction(builder, x)
    s = builder.fdiv(builder.fsub(m, _filled(x, 1.0)), builder.fadd(m, _filled(x, 1.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * term + 1) for term in range(8)])
    whole = builder.fmul(power, _filled(x, math.log(2)), flags=_FUSE)
    return builder.fadd(whole, builder.fmul(s, series, flags=_FUSE), flags=_FUSE)


@intrinsic
def exp_of_four(typing: Any, strips: Any) -> Any:
    """Of a tuple of four strips. One alone is too short to keep the processor busy through so long a chain of steps."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = cgutils.unpack_tuple(builder, arguments[0])
        halves = (_picked(builder, *pair, range(2 * STRIP)) for pair in ((a, b), (c, d)))
        whole = _emit_exp(builder, _picked(builder, next(halves), next(halves), range(4 * STRIP)))
        parts = [_picked(builder, whole, whole, range(first, first + STRIP)) for first in range(0, 4 * STRIP, STRIP)]
        return context.make_tuple(builder, strips, parts)

    return strips(strips), generate


def _picked(builder: Any, x: Any, y: Any, lanes: range) -> Any:
    """Some lanes of x and y, end to end."""
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _emit_total(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE, x.type])
    reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{x.type.count}f64")
    return builder.call(reduce, [_DOUBLE(-0.0), x], fastmath=("reassoc", "contract"))


def _emit_maximum(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _folded(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Reduces the lanes to one number, by combining halves."""

    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            x = combine(builder, _picked(builder, x, x, range(half)), _picked(builder, x, x, range(half, 2 * half)))
        return builder.extract_element(x, _INDEX(0))

    return _unary(emit, types.float64)


splat, splat_strip = _unary(lambda builder, x: x, _LANES), _unary(lambda builder, x: x, _STRIP)
"""A number in every lane."""
exp = _unary(_emit_exp)
"""For arguments between -700 and 700, with a relative error under 1e-13."""
log = _unary(_emit_log)
"""For positive, normal arguments, with an error under 1e-13."""
exponent, fraction = _unary(_emit_exponent), _unary(_emit_fraction)
"""n and m such that a positive, normal x is 2^n m, with m between √½ and √2."""
total = _unary(_emit_total, types.float64)
"""The sum of the lanes."""
greatest = _folded(_emit_maximum)
product = _folded(lambda builder, x, y: builder.fmul(x, y))
"""The largest of the lanes, and their product."""
maximum = _binary(_emit_maximum)
"""The second argument where either is NaN."""
below = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), _filled(x, 1), _filled(x, 0)))
"""1 where x < y, else 0."""
