"""Every partition of a few items, and the distances between them."""

from functools import cache

import numpy as np


@cache
def all_partitions(items):
    """[partition, item], with clusters numbered by first appearance."""
    found = [()]
    for _ in range(items):
        found = [(*labels, label) for labels in found for label in range(max(labels, default=-1) + 2)]
    return np.array(found)


def distances(loss, first, second):
    """[first, second]: the variation of information in bits, or the share of pairs that disagree."""
    one, other = (labels[:, :, None] == labels[:, None] for labels in (first, second))
    if loss == "binder":
        return (one[:, None] != other).sum((2, 3)) / (first.shape[1] * max(1, first.shape[1] - 1))
    both = (one[:, None] & other).sum(-1)
    return np.log2(one.sum(-1)[:, None] * other.sum(-1) / both**2).mean(-1)
