"""Products of kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import compiled
from torchpart.collapsed.predictives.base import Predictive, change, draw_atom, empty_cluster, for_chain, log_gain
from torchpart.collapsed.predictives.boxed import Boxes, unbox


class Product(NamedTuple):
    """One kernel on an item's leading features, times independent copies of another on each further run of them.

    After its sums, a cluster holds the first kernel's cluster and then each copy's.
    """

    empty: ndarray
    cost: float
    first: Any
    repeated: Any
    first_width: int
    repeated_width: int

    @classmethod
    def of(cls, first: Predictive, repeated: Predictive, widths: tuple[int, int], copies: int) -> "Product":
        sums = empty_cluster(widths[0] + copies * widths[1])
        empty = np.concatenate([sums[:-1], first.empty, np.tile(repeated.empty, copies), sums[-1:]])
        return cls(empty, first.cost + copies * repeated.cost, first, repeated, *widths)

    def for_chain(self, chain: int) -> "Product":
        first, repeated = for_chain(self.first, chain), for_chain(self.repeated, chain)
        return Product(self.empty, self.cost, first, repeated, self.first_width, self.repeated_width)

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        return _over_parts(self, cluster, x, sign, False)

    def revise(self, cluster: ndarray, x: ndarray, sign: float) -> None:
        _over_parts(self, cluster, x, sign, True)


@compiled
def _over_parts(product: Product, cluster: ndarray, x: ndarray, sign: float, changing: bool) -> float:
    """The sum of the parts' gains. If `changing`, `x` also joins or leaves each."""
    start = len(x) + len(product.first.empty)
    part, features = cluster[len(x) : start], x[: product.first_width]
    total = log_gain(product.first, part, features, sign)
    if changing:
        change(product.first, part, features, sign, total)
    for feature in range(product.first_width, len(x), product.repeated_width):
        part, features = cluster[start : start + len(product.repeated.empty)], x[feature:][: product.repeated_width]
        start += len(part)
        if features[0]:  # the number of rows
            gain = log_gain(product.repeated, part, features, sign)
            total += gain
            if changing:
                change(product.repeated, part, features, sign, gain)
    return total


class PartsPredictive(NamedTuple):
    """The parts are boxed, so an engine is compiled once for all products. A cluster holds theirs after its sums."""

    empty: ndarray
    cost: float
    parts: Boxes
    starts: ndarray  # [part + 1]: of their features

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        return _over_boxes(self, cluster, x, sign, False)

    def revise(self, cluster: ndarray, x: ndarray, sign: float) -> None:
        _over_boxes(self, cluster, x, sign, True)

    def draw_atom(self, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
        start = len(atom)
        for index in range(len(self.starts) - 1):
            kernel = unbox(self.parts, index)
            coefficients = atom[self.starts[index] : self.starts[index + 1]]
            draw_atom(kernel, cluster[start : start + len(kernel.empty)], coefficients, stream)
            start += len(kernel.empty)


@compiled
def _over_boxes(product: PartsPredictive, cluster: ndarray, x: ndarray, sign: float, changing: bool) -> float:
    """The sum of the parts' gains. If `changing`, `x` also joins or leaves each."""
    start, total = len(x), 0.0
    for index in range(len(product.starts) - 1):
        kernel = unbox(product.parts, index)
        features = x[product.starts[index] : product.starts[index + 1]]
        part = cluster[start : start + len(kernel.empty)]
        gain = log_gain(kernel, part, features, sign)
        if changing:
            change(kernel, part, features, sign, gain)
        start = start + len(part)
        total = total + gain
    return total
