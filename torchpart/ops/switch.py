"""The pass of a split-merge move: each item chooses between its component and that component's partner."""

from typing import NamedTuple

import torch

from torchpart.ops.batch import count_labels, gather_rows, sum_rows
from torchpart.ops.threads import Array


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

    @property
    def device(self) -> torch.device:
        return self.labels.device


class Sides(NamedTuple):
    """Sums over the items, by their new labels."""

    statistics: Array  # [chain, component, feature]
    counts: Array  # [chain, component, vector]
    log_probability: Array  # [chain, component], of their choices


def switch(choices: Choices, sides: Sides) -> Array:
    """The new labels [chain, item]. The items are added to the `sides`."""
    features, labels, vector, uniforms, contrasts, log_odds, destination = choices
    _, components, vectors = log_odds.shape
    odds = torch.linalg.vecdot(features, gather_rows(contrasts, labels))
    odds += log_odds.flatten(1).gather(1, labels * vectors + vector)
    new = torch.where(uniforms < odds.sigmoid(), destination.gather(1, labels), labels)
    log_probability = torch.nn.functional.logsigmoid(torch.where(new == labels, -odds, odds))
    sides.log_probability.add_(sum_rows(log_probability[..., None], new, components)[..., 0])
    sides.statistics.add_(sum_rows(features, new, components))
    sides.counts.add_(count_labels(new * vectors + vector, components * vectors).view_as(sides.counts))
    return new
