"""The unique-atom model's transitions (`transitions/base.py`).

In a view that `changes`, no unit stays, and the partition is a mixture of finite mixtures with M summed out. In any
other view every unit stays, and that mixture's hyperparameters follow their prior.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.backends.jit import compiled, inlined, rows_at
from torchpart.collapsed.predictives.base import copy, largest, total_of
from torchpart.collapsed.transitions.base import Tally, empty_slots
from torchpart.collapsed.urns.base import (
    BetaPrior,
    Occupancy,
    by_view,
    copied,
    draw_hyperparameters,
    draw_log_weights,
    draw_probability,
    prepare,
)
from torchpart.collapsed.urns.dirichlet import FiniteUrn, finite_after
from torchpart.ops.random import ABSENT
from torchpart.priors.finite import Finite
from torchpart.settings import Beta


class UniqueAtomUrn(NamedTuple):
    urn: FiniteUrn  # its arrays are [chain, view, ...]
    changes: ndarray  # [chain, view]: Z, which is true for the root
    omega: ndarray  # [chain, 1]
    omega_prior: BetaPrior
    totals: ndarray  # [chain, 2]: 0, and the number of units

    @classmethod
    def of(cls, urn: FiniteUrn, changes: Tensor, omega: Tensor, prior: float | Beta, units: int) -> "UniqueAtomUrn":
        """`urn` has every view of every chain as a member of its batch."""
        totals = np.tile([0, units], (len(changes), 1))
        omega_prior = BetaPrior.of(prior)
        return cls(by_view(urn, changes.shape[1]), changes.numpy().copy(), copied(omega[:, None]), omega_prior, totals)

    def outcome(self) -> tuple[Tensor, Tensor, Finite]:
        """Z, ω, and the mixtures [chain, view, ...], as the engine has left them."""
        return torch.from_numpy(self.changes), torch.from_numpy(self.omega[:, 0]), finite_after(self.urn)

    def numbers_shape(self, slots: int) -> tuple[int, int]:
        return 0, 0

    def keeps_labels(self) -> bool:
        return True

    def begin(self, tally: Tally) -> None:
        tabulate(self, tally, self.changes[tally.layer])

    def weigh(self, tally: Tally, unit: int, slot: int) -> None:
        view, size, gamma = tally.layer, tally.occupancy.sizes[slot], self.urn.concentration[tally.layer, 0]
        weight = size + gamma
        if not size:
            weight = gamma * self.urn.openings[view, tally.occupancy.clusters[0]] / empty_slots(tally)
        tally.moving[slot], tally.staying[slot] = (weight, 0.0) if self.changes[view] else (0.0, 1.0)

    def bond(self, view: int, chance: float) -> float:
        return 0.0 if self.changes[view] else 1.0

    def draw_view_hyperparameters(self, tally: Tally, stream: ndarray) -> None:
        changes = self.changes[tally.layer]
        draw_hyperparameters(rows_at(self.urn, tally.layer), _occupancy(self, tally, changes), stream)
        tabulate(self, tally, changes)

    def draw_shared_hyperparameters(self, stays: ndarray, stream: ndarray) -> None:
        changed = total_of(self.changes)
        if self.omega_prior.a:
            self.omega[0] = draw_probability(self.omega_prior, changed - 1, len(self.changes) - changed, stream)

    def draw_transitions(self, tally: Tally, above: ndarray, table: ndarray, stream: ndarray) -> None:
        for group in above:
            for slot in range(len(table)):
                table[group, slot] = ABSENT if self.changes[tally.layer] else 1.0 * (slot == group)
        if self.changes[tally.layer]:
            weights = table[above[0] : above[0] + 1]
            draw_log_weights(rows_at(self.urn, tally.layer), tally.occupancy, weights, stream)
            for slot in range(len(table)):
                weights[0, slot] = math.exp(weights[0, slot])
            for group in above[1:]:
                copy(weights[0], table[group])


@inlined
def _occupancy(prior: UniqueAtomUrn, tally: Tally, changes: bool) -> Occupancy:
    """As the view's mixture sees it: of all the units if it `changes`, and otherwise of none."""
    occupancy, totals = tally.occupancy, prior.totals[int(changes) :]
    clusters = occupancy.clusters[:] if changes else totals
    return Occupancy(occupancy.counts, totals, occupancy.sizes, occupancy.slots, clusters, occupancy.order)


@compiled
def tabulate(prior: UniqueAtomUrn, tally: Tally, changes: bool) -> None:
    prepare(rows_at(prior.urn, tally.layer), _occupancy(prior, tally, changes))


@compiled
def log_normaliser(prior: UniqueAtomUrn, view: int) -> float:
    """What the product of a tabulated view's transitions lacks to be the probability of its labels: V(0)."""
    terms, log_rate = prior.urn.terms[view, 0], math.log(prior.urn.rate[view, 0])
    peak = largest(terms)
    mode = min(len(terms) - 1.0, prior.urn.rate[view, 0])  # near which the Poisson law of M - 1 is largest
    total, of_prior, prior_peak = 0.0, 0.0, mode * log_rate - math.lgamma(mode + 1)
    for index, term in enumerate(terms):
        total += math.exp(term - peak)
        of_prior += math.exp(index * log_rate - math.lgamma(index + 1.0) - prior_peak)
    return peak - prior_peak + math.log(total / of_prior)
