"""The twin of `ops.switch.switch`, which defines it."""

import math

import torch
from torch import Tensor

from torchpart.backends.caching import cached
from torchpart.ops.switch import Choices, Sides
from torchpart.ops.threads import Array, share_out

SURE_LOG_ODDS = 40
"""Beyond this the lesser probability is lost to rounding."""


def switch(choices: Choices, sides: Sides) -> Tensor:
    features, labels = choices.features, choices.labels
    new = torch.empty(labels.shape, dtype=torch.int64)
    if features.stride(0) == 0:
        choices = choices._replace(features=features[:1])
    share_out(_switch, len(labels), labels.numel() * (20 + features.shape[2]), choices, sides, new)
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
