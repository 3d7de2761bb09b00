"""The Rand index of two partitions, for batches of them."""

import math

import torch
from torch import Tensor

from torchpart.ops.batch import count_labels


def tied_pairs(labels: Tensor) -> Tensor:
    """How many pairs of the units along the last axis share a label."""
    if labels.min() >= 0 and (size := int(labels.max()) + 1) <= labels.shape[-1]:
        counts = count_labels(labels.long(), size)
        return (counts * (counts - 1)).sum(-1) / 2
    ordered = labels.sort().values.contiguous()
    return (torch.arange(labels.shape[-1]) - torch.searchsorted(ordered, ordered)).sum(-1).double()


def tie_shares(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shares of the pairs of units that are together in `first`, in `second`, and in both."""
    first, second, pairs = first.long(), second.long(), max(1, math.comb(first.shape[-1], 2))
    both = first * (int(second.max()) + 1) + second
    return tied_pairs(first) / pairs, tied_pairs(second) / pairs, tied_pairs(both) / pairs


def rand_indices(first: Tensor, second: Tensor) -> dict[str, Tensor]:
    """Of labels [..., item]: the `rand` index, and the `adjusted_rand` of Hubert and Arabie (1985)."""
    one, other, both = tie_shares(first, second)
    adjusted = (both - one * other) / ((one + other) / 2 - one * other)  # 0 / 0 only if they are the same
    return {"rand": 1 - (one + other - 2 * both), "adjusted_rand": adjusted.nan_to_num(1.0)}
