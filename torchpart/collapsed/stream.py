"""Random draws inside compiled code. A `stream` is an array of one uint64: the counter of SplitMix64.

Each call into compiled code seeds its streams from the run's `Rng`, so they are no part of a chain's state.
"""

import math

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.scalar import log
from torchpart.ops.random import LOG_ZERO

# Steele, Lea and Flood (2014), with the multipliers of Stafford's variant 13.
_STEP, _FIRST, _SECOND = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def uniform(stream: ndarray) -> float:
    """Strictly between 0 and 1."""
    stream[0] += _STEP
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return float((np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) | 1) * 2.0**-53)


@inlined
def below(stream: ndarray, bound: int) -> int:
    """A whole number from 0 to `bound` - 1."""
    return int(uniform(stream) * bound)


@inlined
def pick(stream: ndarray, weights: ndarray, count: int, total: float) -> int:
    """An index below `count`, in proportion to `weights`, which sum to `total`. One of weight 0 is never picked."""
    left, picked = uniform(stream) * total, 0
    for index in range(count):
        if weights[index] > 0:
            left, picked = left - weights[index], index
            if left < 0:
                break
    return picked


@compiled
def normal(stream: ndarray) -> float:
    """By Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(max(0.0, -2 * log(square)) / square)


@compiled
def log_gamma(stream: ndarray, shape: float) -> float:
    """The log of a Gamma(shape, 1) draw (Marsaglia and Tsang, 2000), which does not underflow at a small shape."""
    boost = log(uniform(stream)) / shape if shape < 1 else 0.0
    centre = shape + (shape < 1) - 1 / 3
    while True:
        noise = normal(stream)
        root = 1 + noise / math.sqrt(9 * centre)
        cube = root * root * root
        if cube > 0 and log(uniform(stream)) < noise * noise / 2 + centre * (1 - cube + math.log(cube)):
            return max(LOG_ZERO, log(centre * cube) + boost)
