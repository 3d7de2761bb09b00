"""Compiled updates of sticks that are cut off at a fixed size, as in `weights.Sticks`.

`counts` are [vector, slot], and `order` [place] gives the slot at each place on the sticks.
"""

import math

from numpy import ndarray

from torchpart.kernels.predictive import total_of
from torchpart.ops.jit import compiled
from torchpart.ops.random import LOG_ZERO
from torchpart.ops.stream import log_gamma, uniform
from torchpart.priors.hyperparameters import STEPS, Hyperprior, propose
from torchpart.priors.urn import log_rising, log_sum


@compiled
def update_sticks(
    counts: ndarray, order: ndarray, alpha: float, prior: Hyperprior, later: ndarray, stream: ndarray
) -> float:
    """With the weights integrated out: offer to swap each two neighbours, from the end; then return a new `alpha`.

    The swaps' ratio is that of `Sticks.reorder`. `later` [vector] is room for the counts beyond the pair.
    """
    last, cells = len(order) - 1, 0
    for vector in range(len(counts)):
        later[vector] = 0.0
        for slot in range(len(order)):
            cells += counts[vector, slot] > 0
    for place in range(last - 1, -1, -1):
        front, back, log_ratio = order[place], order[place + 1], 0.0
        for vector in range(len(counts)):
            ahead, behind = counts[vector, front], counts[vector, back]
            if ahead != behind and place + 1 == last:  # which has no stick of its own
                log_ratio += log_rising(alpha, ahead) - log_rising(1.0, ahead)
                log_ratio -= log_rising(alpha, behind) - log_rising(1.0, behind)
            elif ahead != behind:
                log_ratio += math.log((alpha + later[vector] + behind) / (alpha + later[vector] + ahead))
        if log_ratio and math.log(uniform(stream)) < log_ratio:
            order[place], order[place + 1] = back, front
        for vector in range(len(counts)):
            later[vector] += counts[vector, order[place + 1]]
    if prior.shape:
        log_likelihood = _log_likelihood(counts, order, alpha)
        for _ in range(STEPS):
            new, threshold = propose(prior, alpha, 2 * cells, stream)
            proposed = _log_likelihood(counts, order, new)
            if proposed - log_likelihood > threshold:
                alpha, log_likelihood = new, proposed
    return alpha


@compiled
def _log_likelihood(counts: ndarray, order: ndarray, alpha: float) -> float:
    """The terms of the labels' prior that have `alpha` in them."""
    total = 0.0
    for vector in range(len(counts)):
        onward = counts[vector, order[-1]]
        total += log_rising(alpha, onward)
        for place in range(len(order) - 2, -1, -1):
            onward += counts[vector, order[place]]
            if onward:
                total += math.log(alpha / (alpha + onward))
        total -= log_rising(alpha, onward)
    return total


@compiled
def break_sticks(counts: ndarray, order: ndarray, alpha: float, log_weights: ndarray, stream: ndarray) -> None:
    """Draw one vector's `log_weights` [slot] given its `counts` [slot]."""
    later, log_left = total_of(counts), 0.0
    for place in range(len(order) - 1):
        count = counts[order[place]]
        later -= count
        taken, kept = log_gamma(stream, 1.0 + count), log_gamma(stream, alpha + later)
        both = log_sum(taken, kept)
        log_weights[order[place]], log_left = log_left + (taken - both), max(LOG_ZERO, log_left + (kept - both))
    log_weights[order[-1]] = log_left
