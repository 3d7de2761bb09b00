"""Batched k-means, for starting values. All its randomness comes in as uniforms, one row for each batch member."""

import torch
from torch import Tensor

from torchpart.ops.batch import block_elements, count_labels, gather_rows, spans, sum_rows
from torchpart.ops.random import invert_cdf


def kmeans(points: Tensor, clusters: Tensor, uniforms: Tensor, iterations: int = 8) -> Tensor:
    """Centres [batch, slot, coordinate] for `points` [batch, point, coordinate], from k-means++ seeds.

    `uniforms` is [batch, slot]. Only the first `clusters` [batch] slots are used.
    """
    distance = torch.ones_like(points[..., 0])
    seeds = []
    for slot, uniform in enumerate(uniforms.unbind(1)):
        seeds.append(gather_rows(points, invert_cdf(distance.cumsum(1), uniform)[:, None]))
        to_seed = (points - seeds[-1]).square_().sum(-1)
        distance = torch.minimum(distance, to_seed) if slot else to_seed
    centres = torch.cat(seeds, 1)
    for _ in range(iterations):
        labels = nearest(points, centres, clusters)
        sizes = count_labels(labels, len(seeds))[..., None]
        centres = torch.where(sizes > 0, sum_rows(points, labels, len(seeds)) / sizes, centres)
    return centres


def nearest(points: Tensor, centres: Tensor, clusters: Tensor) -> Tensor:
    """Each point's nearest centre, [batch, point], among the first `clusters`."""
    batch, slots, _ = centres.shape
    unused = torch.arange(slots, device=centres.device) >= clusters[:, None]
    norms = centres.square().sum(-1).masked_fill(unused, torch.inf)[:, None]
    blocks = spans(points.shape[1], block_elements(centres.device) // (batch * slots))
    return torch.cat([norms.baddbmm(points[:, block], centres.mT, alpha=-2).min(-1).indices for block in blocks], 1)
