"""Starting labels that differ from one chain or restart to the next."""

import math

import torch
from torch import Tensor

from torchpart.moves.views import Views
from torchpart.ops.kmeans import kmeans, nearest
from torchpart.ops.random import Rng

SAMPLE = 1000
"""k-means fits its centres to at most this many points."""
MOST_IN_A_VIEW = 6
"""Starting clusters. Neighbouring views can hold a surplus one in place, so there are few."""


def uniforms_needed(slots: int) -> int:
    return 1 + slots + SAMPLE


def kmeans_labels(points: Tensor, slots: int, uniforms: Tensor, share: float = 1.0, fewest: int = 2) -> Tensor:
    """Labels [batch, point] for `points` [batch or 1, point, coordinate], from `uniforms` [batch, uniforms_needed].

    Each batch member draws its number of clusters, with more weight on the large numbers: a surplus cluster empties
    by itself more readily than a missing one appears. It fills at most this `share` of the slots.
    """
    size, seeds, picks = uniforms.split([1, slots, SAMPLE], 1)
    points = points.expand(len(uniforms), -1, -1)
    count = points.shape[1]
    most = min(math.ceil(share * slots), count)
    clusters = (most * 1.25 * size[:, 0]).long().add(fewest).clamp(max=most)
    sample = points
    if count > SAMPLE:
        sample = points[torch.arange(len(points), device=points.device)[:, None], (picks * count).long()]
    return nearest(points, kmeans(sample, clusters, seeds[:, :most]), clusters)


def starting_labels(coordinates: Tensor, slots: int, chains: int, rng: Rng, fewest: int = 2) -> Tensor:
    """`coordinates` are [item, coordinate], or [chain, item, coordinate]."""
    uniforms = rng.uniform((chains, uniforms_needed(slots)))
    return kmeans_labels(coordinates.expand(chains, -1, -1), slots, uniforms, fewest=fewest)


def view_labels(views: Views, slots: int, chains: int, rng: Rng) -> Tensor:
    """[chain, view, unit], each view by itself."""
    slots = min(slots, MOST_IN_A_VIEW)
    points = [batch.coordinates.repeat(chains, 1, 1) for batch in views.batches]
    return views.join([starting_labels(each, slots, len(each), rng).unflatten(0, (chains, -1)) for each in points])
