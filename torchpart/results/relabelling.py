"""Which cluster of the point estimate each component of a draw is part of."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.errors import listing
from torchpart.models.summaries.base import Partition
from torchpart.models.summaries.matching import NO_CLUSTER, Matching
from torchpart.ops.batch import spans
from torchpart.ops.random import Rng

_BLOCK = 2**21
"""Labels, or cells of contingency tables, that are worked on at once."""


class Relabelled(NamedTuple):
    """A block of draws."""

    draws: slice
    counts: np.ndarray  # [draw, component]: its items
    owners: np.ndarray  # likewise, as in `Matching`


def relabel(labels: np.ndarray, clusters: np.ndarray, slots: int) -> Iterator[Relabelled]:
    """Of `labels` [draw, item], which are below `slots`, against `clusters` [item].

    A component goes to the cluster that has the most of its items. But a small cluster often comes with a fringe from
    its large neighbours, so one that has over half of its own items in the component also has a claim. Among the claims
    the best is that with the largest product of the two shares: of the component, and of the cluster.
    """
    sizes = np.bincount(clusters)
    for block in spans(len(labels), _BLOCK // max(len(clusters), slots * len(sizes))):
        draws = block.stop - block.start
        cells = (np.arange(draws)[:, None] * slots + labels[block]) * len(sizes) + clusters
        tables = np.bincount(cells.ravel(), minlength=draws * slots * len(sizes)).reshape(draws, slots, -1)
        has_claim = (tables == tables.max(2, keepdims=True)) | (2 * tables > sizes)
        counts, best = tables.sum(2), (has_claim * tables**2 / sizes).argmax(2)
        yield Relabelled(block, counts, np.where(counts > 0, best, NO_CLUSTER))


def matching(labels: Tensor, estimate: Tensor, slots: int, rng: Rng) -> Matching:
    """Of `labels` [draw, item] or [draw, slice, item]."""
    by_slice = labels.view(len(labels), -1, labels.shape[-1]).numpy()
    counts, owners = np.empty((2, *by_slice.shape[:2], slots), np.int64)
    for at, clusters in enumerate(torch.atleast_2d(estimate).numpy()):
        for block in relabel(by_slice[:, at], clusters, slots):
            counts[block.draws, at], owners[block.draws, at] = block.counts, block.owners
    shapes = torch.from_numpy(counts).view(*labels.shape[:-1], slots).double()
    return Matching(estimate, torch.from_numpy(owners).view_as(shapes), rng.gamma(shapes.clamp(min=1)) * (shapes > 0))


def composite_notes(name: str, partition: Partition, parts: list[Any]) -> Iterator[str]:
    """Which clusters are typically several components. `parts` has their numbers, perhaps for each slice."""
    places, by_slice = [""], [parts]
    if (slices := partition.slices) is not None:
        places, by_slice = [f" of {slices.columns[0]} {entry}" for entry in slices.iloc[:, 0]], parts
    composites = [
        f"cluster {cluster}{place} ({count})"
        for place, counts in zip(places, by_slice, strict=True)
        for cluster, count in enumerate(counts, 1)
        if count > 1
    ]
    if composites:
        yield (
            f"Some clusters of the {name} are typically made of several components: {listing(composites, 4)}. The "
            "tables describe each as a whole. For finer clusters, ask partition for a cost below 1."
        )
