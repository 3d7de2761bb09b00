"""Arithmetic on small matrices inside compiled loops, where a call to BLAS would cost more than the work.

A matrix's rows are padded to whole strips.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.ops.jit import allocating, for_lanes
from torchpart.ops.lanes import LANES, STRIP, exp, greatest, load, load_strip, maximum, splat_strip, store, store_strip


def padded(matrices: Tensor, value: float = 0.0) -> Tensor:
    return torch.nn.functional.pad(matrices, (0, -matrices.shape[-1] % STRIP), value=value)


@allocating
def scratch(rows: int, columns: int) -> ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two, and have room for `LANES` more."""
    memory = np.zeros(rows * columns + LANES + 8)
    start = -(np.int64(memory.ctypes.data) // 8) % 8
    return memory[start : start + rows * columns].reshape(rows, columns)


@for_lanes
def multiply(out: ndarray, left: ndarray, right: ndarray, outer: ndarray, inner: ndarray, add: bool) -> None:
    """out[i] = Σ_p left[i, p] right[p], for each i in `outer` and over the p in `inner`; or `add` that to out[i].

    Four rows of a strip stay in registers. A last block with fewer works out its last row several times.
    """
    last = len(outer) - 1
    for at in range(0, len(outer), 4):
        a, b, c, d = outer[at], outer[min(at + 1, last)], outer[min(at + 2, last)], outer[min(at + 3, last)]
        for column in range(0, out.shape[1], STRIP):
            of_a = of_b = of_c = of_d = splat_strip(0.0)
            if add:
                of_a, of_b = load_strip(out, a, column), load_strip(out, b, column)
                of_c, of_d = load_strip(out, c, column), load_strip(out, d, column)
            for index in range(len(inner)):
                p = inner[index]
                strip = load_strip(right, p, column)
                of_a += left[a, p] * strip
                of_b += left[b, p] * strip
                of_c += left[c, p] * strip
                of_d += left[d, p] * strip
            store_strip(out, a, column, of_a)
            store_strip(out, b, column, of_b)
            store_strip(out, c, column, of_c)
            store_strip(out, d, column, of_d)


@for_lanes
def exponentiate(logits: ndarray, rows: int, floor: float) -> float:
    """Overwrite the first `rows` of a `scratch` with exp(logit - the row's peak), and return the sum of the peaks.

    The difference is raised to the `floor`. Later rows are spoilt.
    """
    peaks, columns = 0.0, logits.shape[1]
    for row in range(rows):
        highest = load_strip(logits, row, 0)
        for column in range(STRIP, columns, STRIP):
            highest = maximum(highest, load_strip(logits, row, column))
        peak = greatest(highest)
        peaks += peak
        for column in range(0, columns, STRIP):
            store_strip(logits, row, column, maximum(floor, load_strip(logits, row, column) - peak))
    for run in range(-(-rows * columns // LANES)):
        store(logits, run, exp(load(logits, run)))
    return peaks
