"""The spatial similarity of `temporal.Places` in compiled code: a place's Student t density given its cluster.

It is the Gaussian kernel's predictive, written out for two variables and this one prior (mean 0, κ₀ = 1, Ψ₀ = I), which
is several times quicker than the general one. A pass spends most of its time here.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import inlined
from torchpart.collapsed.predictives.base import fill
from torchpart.collapsed.scalar import log
from torchpart.priors.temporal import MOST_LOG_SIMILARITY

_X, _Y, _XX, _XY, _YY, _MEAN_X, _MEAN_Y, _ALONG_X, _ACROSS, _ALONG_Y, _POWER, _LOG_PEAK = _FIELDS = range(12)
"""A cluster's sums, and its predictive: exp(log peak) / (1 + a quadratic form in the offset from the mean)^power."""
CLUSTER_LENGTH = len(_FIELDS)


class Similarity(NamedTuple):
    times: int  # how many it holds at, from the first
    freedom: float  # ν₀
    places: ndarray  # [unit, 3]: the standardised coordinates, and the log density that the place is expected to have

    @classmethod
    def none(cls) -> "Similarity":
        """It has the same type as any other, so that models with and without coordinates share their compiled code."""
        return cls(0, 0.0, np.zeros((0, 3)))


@inlined
def clear_places(similarity: Similarity, cluster: ndarray) -> None:
    fill(cluster[:_MEAN_X], 0.0)
    _fit(similarity, cluster, 0)


@inlined
def count_place(similarity: Similarity, cluster: ndarray, unit: int, step: int, size: int) -> None:
    """Into (`step` 1) or out of (-1) a cluster, whose `size` then is this."""
    x, y = similarity.places[unit, 0], similarity.places[unit, 1]
    cluster[_X] += step * x
    cluster[_Y] += step * y
    cluster[_XX] += step * x * x
    cluster[_XY] += step * x * y
    cluster[_YY] += step * y * y
    _fit(similarity, cluster, size)


@inlined
def _fit(similarity: Similarity, cluster: ndarray, size: int) -> None:
    share, freedom = 1 / (1.0 + size), similarity.freedom + size
    x, y = cluster[_X] * share, cluster[_Y] * share
    xx, xy, yy = 1 + cluster[_XX] - x * cluster[_X], cluster[_XY] - x * cluster[_Y], 1 + cluster[_YY] - y * cluster[_Y]
    determinant = xx * yy - xy * xy
    scale = 1 / ((1 + share) * determinant)
    cluster[_MEAN_X], cluster[_MEAN_Y], cluster[_POWER] = x, y, (freedom + 1) / 2
    cluster[_ALONG_X], cluster[_ACROSS], cluster[_ALONG_Y] = yy * scale, -2 * xy * scale, xx * scale
    cluster[_LOG_PEAK] = log(((freedom - 1) / (2 * math.pi) * scale) ** 2 * determinant) / 2


@inlined
def score(similarity: Similarity, cluster: ndarray, unit: int) -> float:
    """The log density of a unit's place in a cluster, less that expected."""
    x, y = similarity.places[unit, 0] - cluster[_MEAN_X], similarity.places[unit, 1] - cluster[_MEAN_Y]
    distance = x * (x * cluster[_ALONG_X] + y * cluster[_ACROSS]) + y * y * cluster[_ALONG_Y]
    log_density = cluster[_LOG_PEAK] - cluster[_POWER] * log(1 + distance)
    return float(min(max(log_density - similarity.places[unit, 2], -MOST_LOG_SIMILARITY), MOST_LOG_SIMILARITY))
