"""The pass of a split-merge move: each item chooses between its component and that component's partner."""

import math
from typing import NamedTuple

import torch

from torchpart.ops.batch import count_labels, gather_rows, sum_rows
from torchpart.ops.caching import cached
from torchpart.ops.threads import Array, share_out

SURE_LOG_ODDS = 40
"""Beyond this the lesser probability is lost to rounding."""


class Choices(NamedTuple):
    """An item goes to its label's `destination` with log odds `features @ contrasts + log_odds`.

    Where the destination is the label itself, the item counts as having chosen to stay.
    """

    features: Array  # [chain, item, feature]
    labels: Array  # [chain, item]
    vector: Array  # [chain, item]
    uniforms: Array  # [chain, item]
    contrasts: Array  # [chain, component, feature]
    log_odds: Array  # [chain, component, vector]
    destination: Array  # [chain, component]


class Sides(NamedTuple):
    """Sums over the items, by their new labels."""

    statistics: Array  # [chain, component, feature]
    counts: Array  # [chain, component, vector]
    log_probability: Array  # [chain, component], of their choices


def switch(choices: Choices, sides: Sides, twin: bool = True) -> Array:
    """The new labels [chain, item]. The items are added to the `sides`."""
    features, labels, vector, uniforms, contrasts, log_odds, destination = choices
    if twin and labels.device.type == "cpu":
        new = torch.empty(labels.shape, dtype=torch.int64)
        choices = choices._replace(features=features[:1]) if features.stride(0) == 0 else choices
        share_out(_switch, len(labels), labels.numel() * (20 + features.shape[2]), choices, sides, new)
        return new
    _, components, vectors = log_odds.shape
    odds = torch.linalg.vecdot(features, gather_rows(contrasts, labels))
    odds += log_odds.flatten(1).gather(1, labels * vectors + vector)
    new = torch.where(uniforms < odds.sigmoid(), destination.gather(1, labels), labels)
    sides.log_probability.scatter_add_(1, new, torch.nn.functional.logsigmoid(torch.where(new == labels, -odds, odds)))
    sides.statistics.add_(sum_rows(features, new, components))
    sides.counts.add_(count_labels(new * vectors + vector, components * vectors).view_as(sides.counts))
    return new


@cached(error_model="numpy", nogil=True)
def _switch(first: int, stop: int, choices: Choices, sides: Sides, new_labels: Array) -> None:
    features, labels, vector, uniforms, contrasts, log_odds, destination = choices
    statistics, counts, log_probability = sides
    for b in range(first, stop):
        x = features[b % len(features)]
        for i, old in enumerate(labels[b]):
            odds = log_odds[b, old, vector[b, i]]
            for f in range(x.shape[1]):
                odds += x[i, f] * contrasts[b, old, f]
            lesser = math.exp(-abs(odds)) if abs(odds) < SURE_LOG_ODDS else 0.0
            new = destination[b, old] if uniforms[b, i] * (1 + lesser) < (1.0 if odds > 0 else lesser) else old
            new_labels[b, i] = new
            log_probability[b, new] += min(0.0, -odds if new == old else odds) - math.log(1 + lesser)
            counts[b, new, vector[b, i]] += 1.0
            for f in range(x.shape[1]):
                statistics[b, new, f] += x[i, f]
