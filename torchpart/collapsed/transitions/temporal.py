"""The tRPM's transitions (`transitions/base.py`), from its prior in `priors/temporal.py`.

Let p(k) be the predictive law of a unit's label given the other units at a time, and q(k) the same given those that
stay. Moving to k has the weight (1 - α) p(k), and staying in k has α p(k) / q(k).
"""

import sys
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.predictives.base import fill
from torchpart.collapsed.scalar import exp
from torchpart.collapsed.transitions.base import STAYED, Tally, empty_slots
from torchpart.collapsed.transitions.similarity import CLUSTER_LENGTH, Similarity, clear_places, count_place, score
from torchpart.collapsed.urns.base import copied
from torchpart.collapsed.urns.hyperparameters import BetaPrior, draw_probability
from torchpart.priors.temporal import TemporalPrior


class TemporalUrn(NamedTuple):
    """The first of a tally's `numbers` is how many slots have no unit that stays. With coordinates, a row for each
    slot follows, which is the cluster of its units' places; and then the same for the units that stay.
    """

    persistence: ndarray  # [chain, time - 1 or 1, unit or 1]: α
    persistence_prior: BetaPrior
    concentration: float  # M
    similarity: Similarity  # with its places for each chain

    def numbers_shape(self, slots: int) -> tuple[int, int]:
        return (1 + 2 * slots, CLUSTER_LENGTH) if self.similarity.times else (1, 1)

    def keeps_labels(self) -> bool:
        return True

    def begin(self, tally: Tally) -> None:
        tally.numbers[0, 0] = len(tally.moving)
        for row in range(1, len(tally.numbers)):
            clear_places(self.similarity, tally.numbers[row])

    def note(self, tally: Tally, unit: int, slot: int, stays: bool, step: int) -> None:
        stayers = tally.occupancy.counts[STAYED, slot]
        if stays and stayers == (step > 0):
            tally.numbers[0, 0] -= step
        if tally.layer < self.similarity.times:
            count_place(self.similarity, tally.numbers[1 + slot], unit, step, tally.occupancy.sizes[slot])
            if stays:
                count_place(self.similarity, tally.numbers[1 + len(tally.moving) + slot], unit, step, stayers)

    def weigh(self, tally: Tally, unit: int, slot: int) -> None:
        tally.moving[slot], tally.staying[slot] = _weights(self, tally, unit, slot, _factors(self, tally, unit))

    def weigh_all(self, tally: Tally, unit: int) -> None:
        slots, occupied, factors = tally.occupancy.slots, tally.occupancy.clusters[0], _factors(self, tally, unit)
        if occupied < len(slots):
            moving, staying = _weights(self, tally, unit, slots[occupied], factors)
            fill(tally.moving, moving)
            fill(tally.staying, staying)
        for index in range(occupied):
            slot = slots[index]
            tally.moving[slot], tally.staying[slot] = _weights(self, tally, unit, slot, factors)

    def bond(self, time: int, chance: float) -> float:
        """A run takes in all the times where every unit stays, and only one where none can."""
        alpha = self.persistence[0, 0]
        return alpha if not self.persistence_prior.a and alpha in (0.0, 1.0) else chance

    def draw_shared_hyperparameters(self, stays: ndarray, stream: ndarray) -> None:
        if self.persistence_prior.a:
            _draw_persistence(self.persistence, self.persistence_prior, stays[1:], stream)


@inlined
def _factors(urn: TemporalUrn, tally: Tally, unit: int) -> tuple[float, float]:
    """Those of moving and of staying that all slots share. The denominator of p is left out."""
    times, units = urn.persistence.shape
    alpha = urn.persistence[min(tally.layer, times) - 1, min(unit, units - 1)] if tally.layer else 0.0
    return 1 - alpha, alpha * (tally.occupancy.totals[STAYED] + urn.concentration)


@inlined
def _weights(urn: TemporalUrn, tally: Tally, unit: int, slot: int, factors: tuple[float, float]) -> tuple[float, float]:
    size, stayers = tally.occupancy.sizes[slot], tally.occupancy.counts[STAYED, slot]
    p = size if size else urn.concentration / empty_slots(tally)
    q = stayers if stayers else urn.concentration / tally.numbers[0, 0]
    if tally.layer < urn.similarity.times:
        of_all = exp(score(urn.similarity, tally.numbers[1 + slot], unit))
        p *= of_all
        of_stayers = tally.numbers[1 + len(tally.moving) + slot]
        q *= of_all if stayers == size else exp(score(urn.similarity, of_stayers, unit))
    return factors[0] * p, factors[1] * p / q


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


def temporal_urn(prior: TemporalPrior, persistence: Tensor) -> TemporalUrn:
    similarity = Similarity.none()
    if (places := prior.places) is not None:
        by_unit = torch.cat([places.standardised, places.log_expected[:, None]], 1).numpy()
        similarity = Similarity(sys.maxsize if places.every else 1, float(places.freedom), by_unit)
    similarity = similarity._replace(places=np.tile(similarity.places, (len(persistence), 1, 1)))
    return TemporalUrn(copied(persistence), BetaPrior.of(prior.persistence), float(prior.concentration), similarity)
