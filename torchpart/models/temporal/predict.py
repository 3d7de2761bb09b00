"""A new unit's path through the tRPM's partitions."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpart.data.new import NewUnits
from torchpart.models.summaries.base import BySlice, Predicted, over_a_tree
from torchpart.moves.tree import Tree
from torchpart.ops.batch import sum_rows
from torchpart.priors.temporal import TemporalPrior

FIXED_POINT_STEPS = 5
"""Each unit's chance of staying depends on the others', so they are worked out in turn this many times."""


def predict_paths(
    prior: TemporalPrior, labels: Tensor, fitted: Tensor, persistence: Tensor, new: NewUnits, evidence: BySlice
) -> Iterator[Predicted]:
    """The weights are those of the sampler's paths. Who else stays is not kept with the `labels` [draw, time, unit],
    so each unit counts by its chance of staying. `fitted` is the data's α, and `persistence` the `new` units'.
    """
    draws, times, count = labels.shape
    places, ones = prior.places, torch.ones(count, 1, dtype=torch.float64)
    coordinates = new.coordinates() if places else None

    def sums(time: int, weights: Tensor) -> Tensor:
        return sum_rows(weights[..., None] * (ones if places is None else places.features), labels[:, time], prior.size)

    everyone, staying = [sums(time, ones.T.expand(draws, -1)) for time in range(times)], {}
    for time in range(1, times):
        alpha = fitted.expand(draws, times - 1, count)[:, time - 1]
        same = labels[:, time] == labels[:, time - 1]
        chance = same * alpha
        for _ in range(FIXED_POINT_STEPS):
            sizes = sums(time, chance)[..., 0].gather(1, labels[:, time]) - chance
            share = torch.where(sizes > 0.5, sizes, prior.concentration / prior.size)
            share = share / (chance.sum(1, keepdim=True) - chance + prior.concentration)
            chance = same * alpha / (alpha + (1 - alpha) * share)
        staying[time] = sums(time, chance)

    def seating(cluster_sums: Tensor, block: slice, time: int) -> Tensor:
        weights = prior.predictive(torch.where(cluster_sums[..., 0] > 0.5, cluster_sums[..., 0], 0))[:, None]
        if places is None or coordinates is None or (time and not places.every):
            return weights
        return weights * places.log_new(cluster_sums, coordinates[block]).exp()

    def transition(block: slice, time: int) -> Tensor:
        seated = seating(everyone[time], block, time)
        if not time:
            return seated[:, :, None]
        alpha = persistence.expand(draws, times - 1, 1)[:, time - 1, :, None]
        return ((1 - alpha) * seated)[:, :, None] + (alpha * seated / seating(staying[time], block, time)).diag_embed()

    chain = Tree([str(time) for time in range(times)], None, labels.device)
    width = draws * times * prior.size * (prior.size if places else 4)
    return over_a_tree(chain, len(new.units), width, evidence, transition)
