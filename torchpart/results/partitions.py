"""Comparing partitions."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.columns import as_array
from torchpart.errors import InputError
from torchpart.ops.placement import without_default_device
from torchpart.ops.rand_index import rand_indices


def _numbered(first: Any, second: Any) -> tuple[Tensor, Tensor]:
    """Labels of any kind, as numbers from 0."""
    arrays = [as_array(labels) for labels in (first, second)]
    if arrays[0].ndim != 1 or arrays[0].shape != arrays[1].shape or not len(arrays[0]):
        shapes = " and ".join(str(list(array.shape)) for array in arrays)
        raise InputError(f"two partitions must each have one label for each item, but their shapes are {shapes}.")
    one, other = (torch.tensor(pd.factorize(array, use_na_sentinel=False)[0]).long() for array in arrays)
    return one, other


@without_default_device()
def adjusted_rand_index(first: Any, second: Any) -> float:
    """Agreement of two label sequences: 1 for the same partition, about 0 for chance (Hubert and Arabie, 1985).

    Args:
        first: A label of any kind for each item.
        second: Likewise, for the same items.

    Returns:
        At most 1.

    Example:
        ```python
        tp.adjusted_rand_index([1, 1, 2, 2], ["a", "a", "b", "c"])
        ```
    """
    return float(rand_indices(*_numbered(first, second))["adjusted_rand"])


@without_default_device()
def rand_index(first: Any, second: Any) -> float:
    """The share of pairs of items that two label sequences both put together or both keep apart.

    Args:
        first: A label of any kind for each item.
        second: Likewise, for the same items.

    Returns:
        From 0 to 1.

    Example:
        ```python
        tp.rand_index([1, 1, 2, 2], ["a", "a", "b", "c"])
        ```
    """
    return float(rand_indices(*_numbered(first, second))["rand"])


@without_default_device()
def variation_of_information(first: Any, second: Any) -> float:
    """The distance between two label sequences of Meilă (2007), in bits.

    Args:
        first: A label of any kind for each item.
        second: Likewise, for the same items.

    Returns:
        0 for the same partition.

    Example:
        ```python
        tp.variation_of_information([1, 1, 2, 2], ["a", "a", "b", "c"])
        ```
    """
    one, other = _numbered(first, second)
    return max(0.0, 2 * _entropy(one * len(one) + other) - _entropy(one) - _entropy(other))


def _entropy(labels: Tensor) -> float:
    shares = labels.unique(return_counts=True)[1].double() / len(labels)
    return -float(shares @ shares.log2())
