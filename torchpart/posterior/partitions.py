"""Comparing partitions."""

from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.columns import as_array
from torchpart.errors import InputError


def _sizes(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sizes of the clusters of each partition, and of their intersections."""
    arrays = [as_array(labels) for labels in (first, second)]
    if arrays[0].ndim != 1 or arrays[0].shape != arrays[1].shape or not len(arrays[0]):
        shapes = " and ".join(str(list(array.shape)) for array in arrays)
        raise InputError(f"two partitions must each have one label for each item, but their shapes are {shapes}.")
    one, other = (pd.factorize(array, use_na_sentinel=False)[0].astype(np.int64) for array in arrays)
    both = np.unique(one * len(one) + other, return_counts=True)[1]
    return np.bincount(one).astype(float), np.bincount(other).astype(float), both.astype(float)


def _pairs(sizes: np.ndarray) -> float:
    return float((sizes * (sizes - 1)).sum() / 2)


def adjusted_rand_index(first: Any, second: Any) -> float:
    """Agreement of two label sequences: 1 for the same partition, about 0 for chance (Hubert and Arabie, 1985)."""
    sizes = _sizes(first, second)
    one, other, both = map(_pairs, sizes)
    if one == other == both:
        return 1.0
    chance = one * other / _pairs(sizes[0].sum())
    return (both - chance) / ((one + other) / 2 - chance)


def rand_index(first: Any, second: Any) -> float:
    """The share of pairs of items that two label sequences both put together or both keep apart."""
    sizes = _sizes(first, second)
    one, other, both = map(_pairs, sizes)
    return 1 - (one + other - 2 * both) / max(1, _pairs(sizes[0].sum()))


def variation_of_information(first: Any, second: Any) -> float:
    """The distance between two label sequences of Meilă (2007), in bits."""
    one, other, both = (float(-(own / own.sum() * np.log2(own / own.sum())).sum()) for own in _sizes(first, second))
    return max(0.0, 2 * both - one - other)
