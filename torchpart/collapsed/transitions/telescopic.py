"""The transitions (`transitions/base.py`) of the t-HDP and the enriched Dirichlet process, which are franchises."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.backends.jit import inlined, rows_at
from torchpart.collapsed.predictives.base import copy
from torchpart.collapsed.scalar import exp, log
from torchpart.collapsed.stream import log_gamma, uniform
from torchpart.collapsed.transitions.base import Tally, empty_slots
from torchpart.collapsed.urns.base import (
    STEPS,
    Hyperprior,
    SplitMerge,
    by_view,
    carry_out,
    copied,
    draw_hyperparameters,
    join_weights,
    log_rising,
    propose,
    slot_to_open,
    slot_to_split_into,
)
from torchpart.collapsed.urns.franchise import FranchiseUrn
from torchpart.priors.hdp import Hdp, TopWeights
from torchpart.settings import Gamma

_NEGLIGIBLE, _LOG_LEAST = 40.0, -200.0
"""In the log of a weight, relative to the largest."""


class TelescopicUrn(NamedTuple):
    """Each view has a `FranchiseUrn`, whose top weights β are the first row of the tally's `numbers`.

    A split parts β into uβ and (1 - u)β with u uniform, and so has the factor γ / (u (1 - u)).
    """

    urn: FranchiseUrn  # its arrays are [chain, view, ...]
    order: ndarray  # [chain, view, place]: the slot at each, when the engine is done

    @classmethod
    def of(cls, hdp: Hdp, top: TopWeights, views: int) -> "TelescopicUrn":
        """`top` has every view of every chain as a member of its batch."""
        urn = by_view(FranchiseUrn.of(hdp, top, vectors=hdp.sticks.size), views)
        return cls(urn, np.empty(urn.weights.shape, np.int64))

    def outcome(self, labels: Tensor) -> tuple[Tensor, TopWeights]:
        """The labels [chain, view, unit] by place, and the top level [chain, view, ...] as the engine has left it."""
        log_weights = np.log(np.take_along_axis(self.urn.weights, self.order, 2))
        arrays = (log_weights, self.urn.top_concentration[..., 0], self.urn.concentration[..., :1])
        return torch.from_numpy(self.order).argsort(2).gather(2, labels), TopWeights(*map(torch.from_numpy, arrays))

    def numbers_shape(self, slots: int) -> tuple[int, int]:
        return 1, slots

    def begin(self, tally: Tally) -> None:
        copy(self.urn.weights[tally.layer], tally.numbers[0])

    def finish(self, tally: Tally) -> None:
        copy(tally.numbers[0], self.urn.weights[tally.layer])
        copy(tally.occupancy.order, self.order[tally.layer])

    def weigh(self, tally: Tally, unit: int, slot: int) -> None:
        tally.moving[slot] = self.urn.concentration[tally.layer, 0] * tally.numbers[0, slot]

    def group_mass(self, tally: Tally) -> float:
        return self.urn.concentration[tally.layer, 0]

    def opening_weight(self, tally: Tally, slot: int) -> float:
        return join_weights(_franchise(self, tally), tally.occupancy, 0, tally.staying)

    def empty_slot(self, tally: Tally, stream: ndarray) -> int:
        return slot_to_open(_franchise(self, tally), tally.occupancy, 0, tally.staying, stream)

    def slot_for_a_split(self, tally: Tally, stream: ndarray) -> int:
        return slot_to_split_into(_franchise(self, tally), tally.occupancy, stream)

    def log_slot_choices(self, tally: Tally, merging: bool) -> float:
        return math.nan if tally.occupancy.sizes[tally.occupancy.order[-1]] else 0.0

    def propose_move(self, tally: Tally, first: int, second: int, merging: bool, stream: ndarray) -> float:
        weights, proposed = tally.numbers[0], self.urn.proposal[tally.layer, 0]
        whole = weights[first] + weights[second] * merging
        share = weights[first] / whole if merging else uniform(stream)
        rest = weights[second] / whole if merging else 1 - share
        weights[first] = proposed[first] = whole if merging else share * whole
        weights[second] = proposed[second] = 0.0 if merging else rest * whole
        return math.log(self.urn.top_concentration[tally.layer, 0] / (share * rest))

    def log_seated(self, tally: Tally, slot: int) -> float:
        total, shape = 0.0, self.urn.concentration[tally.layer, 0] * tally.numbers[0, slot]
        for count in tally.occupancy.counts[:, slot]:
            total += log_rising(shape, count)
        return total

    def carry_out_move(self, tally: Tally, first: int, second: int, merging: bool, stream: ndarray) -> bool:
        move = SplitMerge(first, second, merging, tally.occupancy.counts)  # the urn does not read the counts
        return carry_out(_franchise(self, tally), tally.occupancy, move, stream)

    def draw_view_hyperparameters(self, tally: Tally, stream: ndarray) -> None:
        draw_hyperparameters(_franchise(self, tally), tally.occupancy, stream)

    def draw_transitions(self, tally: Tally, above: ndarray, table: ndarray, stream: ndarray) -> None:
        for group in above:
            row, peak, total = table[group], -math.inf, 0.0
            for slot, weight in enumerate(tally.numbers[0]):
                shape = tally.occupancy.counts[group, slot] + self.urn.concentration[tally.layer, 0] * weight
                row[slot] = _log_gamma_or_less(stream, shape, peak - _NEGLIGIBLE)
                peak = max(peak, row[slot])
            for slot in range(len(row)):
                row[slot] = exp(max(row[slot] - peak, _LOG_LEAST))
                total += row[slot]
            for slot in range(len(row)):
                row[slot] /= total


@inlined
def _log_gamma_or_less(stream: ndarray, shape: float, floor: float) -> float:
    """A Gamma(a) variable is a Gamma(a + 1) one times U^(1 / a). Most shapes are so small that U alone puts it below
    the `floor`, where its value is of no account.
    """
    log_factor = log(uniform(stream)) / shape
    return log_factor if shape < 1 and log_factor < floor else log_factor + log_gamma(stream, shape + 1)


@inlined
def _franchise(prior: TelescopicUrn, tally: Tally) -> FranchiseUrn:
    urn = rows_at(prior.urn, tally.layer)
    return FranchiseUrn(
        urn.concentration,
        urn.top_concentration,
        tally.numbers[0],
        urn.proposal,
        urn.tables,
        urn.concentration_prior,
        urn.top_prior,
        urn.sharing,
    )


class EnrichedUrn(NamedTuple):
    """A unit joins a cluster only within its group, and the empty slots share α."""

    concentration: ndarray  # [chain, view]: α
    prior: Hyperprior

    @classmethod
    def of(cls, concentration: Tensor, prior: float | Gamma) -> "EnrichedUrn":
        return cls(copied(concentration), Hyperprior.of(prior))

    def numbers_shape(self, slots: int) -> tuple[int, int]:
        return 0, 0

    def weigh(self, tally: Tally, unit: int, slot: int) -> None:
        is_empty = tally.occupancy.sizes[slot] == 0
        tally.moving[slot] = self.concentration[tally.layer] / empty_slots(tally) if is_empty else 0.0

    def group_mass(self, tally: Tally) -> float:
        return self.concentration[tally.layer]

    def draw_view_hyperparameters(self, tally: Tally, stream: ndarray) -> None:
        value, clusters = self.concentration[tally.layer], tally.occupancy.clusters[0]
        for _ in range(STEPS if self.prior.shape else 0):
            new, threshold = propose(self.prior, value, 2 * clusters, stream)
            log_ratio = clusters * math.log(new / value)
            for total in tally.occupancy.totals:
                log_ratio += log_rising(value, total) - log_rising(new, total)
            value = new if log_ratio > threshold else value
        self.concentration[tally.layer] = value
