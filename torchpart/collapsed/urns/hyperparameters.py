"""Metropolis steps on hyperparameters under Gamma priors, and draws of probabilities, mostly in compiled code."""

import math
from typing import NamedTuple

from numpy import ndarray

from torchpart.backends.jit import compiled
from torchpart.collapsed.stream import log_gamma, normal, uniform
from torchpart.ops.random import LEAST_SCALE
from torchpart.priors.weights import BEST_STEP
from torchpart.settings import Beta, Gamma

STEPS = 3
"""In a sweep. With about 4 in 10 accepted, most sweeps then have a new value."""
_MOST_LOG_ODDS = 36.0
"""Beyond this a probability would round to 1."""


class Hyperprior(NamedTuple):
    """A Gamma prior. A `shape` of 0 stands for a fixed value."""

    shape: float
    rate: float

    @classmethod
    def of(cls, setting: float | Gamma) -> "Hyperprior":
        return cls(setting.shape, setting.rate) if isinstance(setting, Gamma) else cls(0.0, 0.0)


@compiled
def propose(prior: Hyperprior, value: float, cells: int, stream: ndarray) -> tuple[float, float]:
    """A random step on the log of a concentration, and the log likelihood ratio above which to accept it.

    The step is scaled by the information in the prior and in this many occupied `cells` of the counts.
    """
    new = max(LEAST_SCALE, value * math.exp(BEST_STEP * normal(stream) / math.sqrt(prior.shape + cells / 2)))
    return new, math.log(uniform(stream)) - prior.shape * math.log(new / value) + prior.rate * (new - value)


class BetaPrior(NamedTuple):
    """An `a` of 0 stands for a fixed value."""

    a: float
    b: float

    @classmethod
    def of(cls, setting: float | Beta) -> "BetaPrior":
        return cls(float(setting.a), float(setting.b)) if isinstance(setting, Beta) else cls(0.0, 0.0)


@compiled
def draw_probability(prior: BetaPrior, successes: int, failures: int, stream: ndarray) -> float:
    """It is strictly between 0 and 1, so that whatever has happened stays possible."""
    log_odds = log_gamma(stream, prior.a + successes) - log_gamma(stream, prior.b + failures)
    return 1 / (1 + math.exp(-min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)))
