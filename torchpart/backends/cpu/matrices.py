"""Products of small matrices inside compiled loops, where a call to BLAS would cost more than the work.

They read and write whole strips, so a matrix needs room for that beyond the columns that are wanted. Four sums are kept
in registers at once; a last block with fewer works out its last one several times. Lists of indices are unsigned, so
that Numba tests none for its sign.
"""

import numpy as np
from numpy import ndarray

from torchpart.backends.cpu.lanes import STRIP, load_strip, splat_strip, store_strip, total
from torchpart.backends.jit import allocating, for_lanes


@allocating
def scratch(rows: int, columns: int) -> ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(rows * columns + 8)
    start = -(np.int64(memory.ctypes.data) // 8) % 8
    return memory[start : start + rows * columns].reshape(rows, columns)


@for_lanes
def four_at(indices: ndarray, at: int) -> tuple[int, int, int, int]:
    last = len(indices) - 1
    return indices[at], indices[min(at + 1, last)], indices[min(at + 2, last)], indices[min(at + 3, last)]


@for_lanes
def multiply(
    out: ndarray, left: ndarray, right: ndarray, outer: ndarray, inner: ndarray, first: int, columns: int
) -> None:
    """out[i, c] = Σ_p left[i, p] right[p, first + c], for the i in `outer` and over the p in `inner`."""
    for at in range(0, len(outer), 4):
        a, b, c, d = four_at(outer, at)
        for column in range(0, columns, STRIP):
            of_a = of_b = of_c = of_d = splat_strip(0.0)
            for index in range(len(inner)):
                p = inner[index]
                strip = load_strip(right, p, first + column)
                of_a += left[a, p] * strip
                of_b += left[b, p] * strip
                of_c += left[c, p] * strip
                of_d += left[d, p] * strip
            store_strip(out, a, column, of_a)
            store_strip(out, b, column, of_b)
            store_strip(out, c, column, of_c)
            store_strip(out, d, column, of_d)


@for_lanes
def add_dots(
    out: ndarray, left: ndarray, right: ndarray, some: ndarray, others: ndarray, first: int, columns: int
) -> None:
    """out[i, j] += Σ_c left[i, c] right[j, first + c], for the i in `some` and the j in `others`."""
    for at in range(0, len(others), 4):
        a, b, c, d = four_at(others, at)
        for index in range(len(some)):
            i = some[index]
            of_a = of_b = of_c = of_d = splat_strip(0.0)
            for column in range(0, columns, STRIP):
                strip = load_strip(left, i, column)
                of_a += strip * load_strip(right, a, first + column)
                of_b += strip * load_strip(right, b, first + column)
                of_c += strip * load_strip(right, c, first + column)
                of_d += strip * load_strip(right, d, first + column)
            # All four are read before any is written, so that one which is repeated is added to only once.
            sum_a, sum_b = out[i, a] + total(of_a), out[i, b] + total(of_b)
            sum_c, sum_d = out[i, c] + total(of_c), out[i, d] + total(of_d)
            out[i, a], out[i, b], out[i, c], out[i, d] = sum_a, sum_b, sum_c, sum_d
