"""The pass of a split-merge move: each item chooses between its own component and that component's partner."""

import math

import numpy as np
import torch
from numba import njit
from numpy import ndarray
from torch import Tensor

from torchpart.ops.batch import count_labels, gather_rows, sum_rows
from torchpart.ops.threads import share_out


def switch(
    features: Tensor,  # [chain, item, feature]
    labels: Tensor,  # [chain, item]
    vector: Tensor,  # [chain, item]
    uniforms: Tensor,  # [chain, item]
    contrasts: Tensor,  # [chain, component, feature]
    log_odds: Tensor,  # [chain, component, vector]
    destination: Tensor,  # [chain, component]
    statistics: Tensor,
    counts: Tensor,
    log_probability: Tensor,
    twin: bool = True,
) -> Tensor:
    """The new labels. An item goes to its label's `destination` with log odds `features @ contrasts + log_odds`.

    It is added to its new label's `statistics` and `counts`, and the log probability of its choice to that label's
    `log_probability`. Where the destination is the label itself, the item counts as having chosen to stay.
    """
    if twin and labels.device.type == "cpu":
        new_labels, shared = torch.empty(labels.shape, dtype=torch.int64), features.stride(0) == 0
        inputs = (features[:1] if shared else features, labels, vector, uniforms, contrasts, log_odds, destination)
        share_out(
            _switch,
            len(labels),
            labels.numel() * (20 + features.shape[2]),
            *inputs,
            new_labels,
            statistics,
            counts,
            log_probability,
        )
        return new_labels
    _, components, vectors = log_odds.shape
    odds = torch.linalg.vecdot(features, gather_rows(contrasts, labels))
    odds += log_odds.flatten(1).gather(1, labels * vectors + vector)
    new_labels = torch.where(uniforms < odds.sigmoid(), destination.gather(1, labels), labels)
    log_probability.scatter_add_(
        1, new_labels, torch.nn.functional.logsigmoid(torch.where(new_labels == labels, -odds, odds))
    )
    statistics += sum_rows(features, new_labels, components)
    counts += count_labels(new_labels * vectors + vector, components * vectors).view_as(counts)
    return new_labels


@njit(cache=True, error_model="numpy", nogil=True)
def _switch(
    first: int,
    stop: int,
    features: ndarray,
    labels: ndarray,
    vector: ndarray,
    uniforms: ndarray,
    contrasts: ndarray,
    log_odds: ndarray,
    destination: ndarray,
    new_labels: ndarray,
    statistics: ndarray,
    counts: ndarray,
    log_probability: ndarray,
) -> None:
    for b in range(first, stop):
        x = features[np.int64(b) % len(features)]
        for i, old in enumerate(labels[b]):
            odds = log_odds[b, old, vector[b, i]]
            for f in range(x.shape[1]):
                odds += x[i, f] * contrasts[b, old, f]
            lesser = math.exp(-abs(odds)) if abs(odds) < 40 else 0.0
            new = destination[b, old] if uniforms[b, i] * (1 + lesser) < (1.0 if odds > 0 else lesser) else old
            new_labels[b, i] = new
            log_probability[b, new] += min(0.0, -odds if new == old else odds) - math.log(1 + lesser)
            counts[b, new, vector[b, i]] += 1.0
            for f in range(x.shape[1]):
                statistics[b, new, f] += x[i, f]
