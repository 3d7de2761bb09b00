"""What a kernel gives the collapsed engine: its posterior predictive, with the atom integrated out, in compiled code.

An item is a vector `x` of features, as in `Family`: a row's, the sum of a unit's rows', or zeros for a missing row.
A `cluster` is one row of numbers: the sums of its items' features, then whatever the kernel keeps to be quick, and
last the log marginal likelihood of its items. A term that is linear in the features cancels in every ratio, so a kernel
may leave it out.

A product of kernels lays its parts' clusters side by side, and adds up their gains, as `Product` does.
"""

import math
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import generic, inlined


class Predictive(Protocol):
    """A `NamedTuple` whose methods are compiled (`backends/jit.py`). It may also have the other generic ones below."""

    @property
    def empty(self) -> ndarray:
        """A cluster without items."""

    @property
    def cost(self) -> float:
        """The nominal cost of one `log_gain`, by which work is measured without a clock."""

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        """The change in the cluster's log marginal likelihood if `x` joins (`sign` 1) or leaves (-1)."""


def empty_cluster(width: int, kept: int = 0) -> ndarray:
    """For `width` features, and a kernel that keeps this many more numbers."""
    return np.zeros(width + kept + 1)


@generic
def log_gain(kernel: Any, cluster: ndarray, x: ndarray, sign: float) -> float:
    raise NotImplementedError


@generic
def revise(kernel: Any, cluster: ndarray, x: ndarray, sign: float) -> None:
    """Bring what the kernel keeps up to date for `x` joining or leaving. The sums are still the old ones."""


@generic
def draw_atom(kernel: Any, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
    """Fill `atom` [feature] with coefficients from the cluster's posterior, as `Family.draw` does.

    A kernel whose atoms no model needs may leave this out.
    """


@generic
def is_symmetric(kernel: Any) -> bool:
    """Whether every atom has a mirror image, so that the engine may `reflect` an item."""
    return False


@generic
def reflect(kernel: Any, x: ndarray, image: ndarray) -> None:
    """Fill in the features of the mirror image of `x`."""


@generic
def start_side(kernel: Any, side: ndarray, whole: ndarray) -> None:
    """Make `side` an empty cluster, for a split of the cluster `whole` to fill. Its gains need only guide the split."""
    copy(kernel.empty, side)


@generic
def settle(kernel: Any, cluster: ndarray, is_proposed: bool, stream: ndarray) -> float:
    """A cluster's term in the log ratio of a split or a merge: under a conjugate kernel, its marginal likelihood.

    A kernel that has a parameter left draws it here for a proposed cluster, and allows for the density of that draw.
    """
    return float(cluster[-1])


@generic
def for_chain(part: Any, chain: int) -> Any:
    """A kernel or a likelihood as one chain sees it, where some of its arrays have a leading axis of chains."""
    return part


@inlined
def change(kernel: Any, cluster: ndarray, x: ndarray, sign: float, gain: float) -> None:
    """Let `x` join or leave. `gain` is its `log_gain`, which the caller has at hand."""
    revise(kernel, cluster, x, sign)
    for feature in range(len(x)):
        cluster[feature] += sign * x[feature]
    cluster[-1] += gain


@inlined
def copy(source: ndarray, target: ndarray) -> None:
    """As `target[:] = source`, which would allocate."""
    for index in range(len(source)):
        target[index] = source[index]


@inlined
def fill(target: ndarray, value: Any) -> None:
    for index in range(len(target)):
        target[index] = value


@inlined
def largest(values: ndarray) -> float:
    peak = -math.inf
    for index in range(len(values)):
        peak = max(peak, values[index])
    return peak


@inlined
def total_of(values: ndarray) -> Any:
    total = 0
    for index in range(len(values)):
        total += values[index]
    return total
