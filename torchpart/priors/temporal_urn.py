"""The tRPM's transitions (`priors/transitions.py`), from its prior in `priors/temporal.py`.

Let p(k) be the predictive law of a unit's label given the other units at a time, and q(k) the same given those that
stay. Moving to k has the weight (1 - α) p(k), and staying in k has α p(k) / q(k).
"""

from typing import Any, NamedTuple

from numpy import ndarray

from torchpart.kernels.predictive import change, copy, log_gain
from torchpart.kernels.student import NormalWishartPredictive
from torchpart.ops.jit import compiled, inlined
from torchpart.ops.scalar import exp
from torchpart.priors.hyperparameters import BetaPrior, draw_probability
from torchpart.priors.transitions import STAYED, Tally, empty_slots

MOST_LOG_SIMILARITY = 100.0
"""A place's score is kept within this of 0, so that its products with densities stay clear of zero."""


class Similarity(NamedTuple):
    """`temporal.Places`, for compiled code."""

    times: int  # how many it holds at, from the first
    kernel: NormalWishartPredictive
    features: ndarray  # [unit, feature]
    offsets: ndarray  # [unit]: what makes the kernel's gain a place's score


class TemporalUrn(NamedTuple):
    """The first of a tally's `numbers` is how many slots have no unit that stays. With coordinates, a row for each
    slot follows, which is the cluster of its units' places; and then the same for the units that stay.
    """

    persistence: ndarray  # [chain, time - 1 or 1, unit or 1]: α
    persistence_prior: BetaPrior
    concentration: float  # M
    similarity: Similarity

    def numbers_shape(self, slots: int) -> tuple[int, int]:
        return (1 + 2 * slots, len(self.similarity.kernel.empty)) if self.similarity.times else (1, 1)

    def for_chain(self, chain: int) -> "TemporalUrn":
        return TemporalUrn(self.persistence[chain], self.persistence_prior, self.concentration, self.similarity)

    def keeps_labels(self) -> bool:
        return True

    def begin(self, tally: Tally) -> None:
        tally.numbers[0, 0] = len(tally.moving)
        for row in range(1, len(tally.numbers)):
            copy(self.similarity.kernel.empty, tally.numbers[row])

    def note(self, tally: Tally, unit: int, slot: int, stays: bool, step: int) -> None:
        stayers = tally.occupancy.counts[STAYED, slot]
        if stays and stayers == (step > 0):
            tally.numbers[0, 0] -= step
        if tally.layer < self.similarity.times:
            _count_place(self.similarity, tally.numbers[1 + slot], unit, step, tally.occupancy.sizes[slot])
            if stays:
                _count_place(self.similarity, tally.numbers[1 + len(tally.moving) + slot], unit, step, stayers)

    def weigh(self, tally: Tally, unit: int, slot: int) -> None:
        occupancy, mass, alpha = tally.occupancy, self.concentration, _persistence(self, tally.layer, unit)
        size, stayers = occupancy.sizes[slot], occupancy.counts[STAYED, slot]
        p = size if size else mass / empty_slots(tally)  # but for a factor that no label changes
        q = stayers if stayers else mass / tally.numbers[0, 0]
        moving, staying = (1 - alpha) * p, alpha * p * (occupancy.totals[STAYED] + mass) / q
        if tally.layer < self.similarity.times:
            of_all, of_stayers = _scores(
                self.similarity, tally.numbers[1 + slot], tally.numbers[1 + len(tally.moving) + slot], unit
            )
            moving, staying = moving * exp(of_all), staying * exp(of_all - of_stayers)
        tally.moving[slot], tally.staying[slot] = moving, staying

    def bond(self, time: int, chance: float) -> float:
        """A run takes in all the times where every unit stays, and only one where none can."""
        alpha = self.persistence[0, 0]
        return alpha if not self.persistence_prior.a and alpha in (0.0, 1.0) else chance

    def draw_shared_hyperparameters(self, stays: ndarray, stream: ndarray) -> None:
        if self.persistence_prior.a:
            _draw_persistence(self.persistence, self.persistence_prior, stays[1:], stream)


@inlined
def _persistence(urn: TemporalUrn, time: int, unit: int) -> float:
    times, units = urn.persistence.shape
    return float(urn.persistence[min(time, times) - 1, min(unit, units - 1)]) if time else 0.0


@compiled
def _draw_persistence(persistence: ndarray, prior: BetaPrior, stays: ndarray, stream: ndarray) -> None:
    """Each value governs a block of the `stays`."""
    times, units = len(stays) // len(persistence), stays.shape[1] // persistence.shape[1]
    for row in range(len(persistence)):
        for column in range(persistence.shape[1]):
            stayed = 0
            for time in range(row * times, (row + 1) * times):
                for unit in range(column * units, (column + 1) * units):
                    stayed += stays[time, unit]
            persistence[row, column] = draw_probability(prior, stayed, times * units - stayed, stream)


@compiled
def _count_place(similarity: Similarity, cluster: ndarray, unit: int, step: int, size: int) -> None:
    """`size` is the cluster's, once it is counted."""
    kernel, x = similarity.kernel, similarity.features[unit]
    if size:
        change(kernel, cluster, x, float(step), log_gain(kernel, cluster, x, float(step)))
    else:
        copy(kernel.empty, cluster)


@compiled
def _scores(similarity: Similarity, of_all: ndarray, of_stayers: ndarray, unit: int) -> tuple[float, float]:
    return _score(similarity, of_all, unit), _score(similarity, of_stayers, unit)


@inlined
def _score(similarity: Any, cluster: ndarray, unit: int) -> float:
    score = log_gain(similarity.kernel, cluster, similarity.features[unit], 1.0) + similarity.offsets[unit]
    return float(min(max(score, -MOST_LOG_SIMILARITY), MOST_LOG_SIMILARITY))
