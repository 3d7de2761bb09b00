"""Predictives of unlike types as one type, for views with different kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
from numpy import ndarray

from torchpart.kernels.predictive import Predictive, draw_atom, log_gain, revise


class Either(NamedTuple):
    """It acts as one of its two kernels. The other is there only for its type."""

    empty: ndarray
    nanoseconds: float
    is_first: bool
    first: Any
    second: Any

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        return log_gain(self.first, cluster, x, sign) if self.is_first else log_gain(self.second, cluster, x, sign)

    def revise(self, cluster: ndarray, x: ndarray, sign: float) -> None:
        if self.is_first:
            revise(self.first, cluster, x, sign)
        else:
            revise(self.second, cluster, x, sign)

    def draw_atom(self, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
        if self.is_first:
            draw_atom(self.first, cluster, atom, stream)
        else:
            draw_atom(self.second, cluster, atom, stream)


def of_one_type(kernels: Sequence[Predictive]) -> list[Predictive]:
    """The type depends only on which types there are, so that another order of the views compiles nothing."""
    names = [str(numba.typeof(kernel)) for kernel in kernels]
    if len(set(names)) == 1:
        return list(kernels)
    leading = min(names)
    example = kernels[names.index(leading)]
    others = of_one_type([kernel for kernel, name in zip(kernels, names, strict=True) if name != leading])
    remaining = iter(others)
    return [
        Either(kernel.empty, kernel.nanoseconds, True, kernel, others[0])
        if name == leading
        else Either(kernel.empty, kernel.nanoseconds, False, example, next(remaining))
        for kernel, name in zip(kernels, names, strict=True)
    ]
