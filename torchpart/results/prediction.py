"""From each draw's view of new items to the table of predictions."""

import math
from collections.abc import Iterable

import pandas as pd
import torch

from torchpart.models.summaries.base import NO_CLUSTER, Matching, Predicted
from torchpart.models.summaries.tables import by_slice_table


def prediction_table(
    ids: pd.DataFrame, slices: pd.DataFrame | None, matching: Matching, blocks: Iterable[Predicted]
) -> pd.DataFrame:
    """A draw counts by the density that it gives the item."""
    owners = matching.owners.view(len(matching.owners), 1, -1, matching.owners.shape[-1])  # [draw, 1, slice, component]
    draws = len(owners)
    depth = owners.shape[2]
    clusters = int(matching.clusters.max()) + 1
    chances = torch.zeros(depth, len(ids), clusters, dtype=torch.float64)
    log_density = torch.zeros(depth, len(ids), dtype=torch.float64)
    for items, probabilities, logs, _ in blocks:
        logs = (logs if logs.ndim == 3 else logs[..., None]).expand(-1, -1, depth)
        matched = probabilities.new_zeros(*probabilities.shape[:3], clusters + 1)
        matched = matched.scatter_add_(3, (owners - NO_CLUSTER).expand_as(probabilities), probabilities)[..., 1:]
        chances[:, items] = (logs.softmax(0)[..., None] * matched).sum(0).transpose(0, 1)
        log_density[:, items] = (logs.logsumexp(0) - math.log(draws)).T
    chances = torch.cat([(1 - chances.sum(2, keepdim=True)).clamp(min=0), chances], 2)
    best, cluster = chances.max(2)
    each = {f"cluster_{number}": column for number, column in enumerate(chances.unbind(2))}
    return by_slice_table(ids, slices, cluster=cluster, probability=best, log_density=log_density, **each)
