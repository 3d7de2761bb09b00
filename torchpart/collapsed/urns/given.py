"""Urns of models that draw their weights and hyperparameters themselves, in tensor code, after the engine's passes."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy import ndarray

from torchpart.backends.jit import compiled
from torchpart.collapsed.predictives.base import total_of
from torchpart.collapsed.scalar import exp
from torchpart.collapsed.stream import pick
from torchpart.collapsed.urns.base import Occupancy, SplitMerge, give_every_slot_an_atom, log_sum
from torchpart.collapsed.urns.restaurant import RestaurantUrn
from torchpart.ops.random import LEAST_EXPONENT


class GriffithsMilneUrn(NamedTuple):
    """Given the latent U, a cluster of n items has the cohesion θ Γ(n) (1 - z + z r_j^n), where its items are all of
    group j, and otherwise θ Γ(n) (1 - z). Here r_j = (1 + Σ U) / (1 + U_j).
    """

    concentration: ndarray  # [chain, 1]: θ
    log_ratios: ndarray  # [chain, vector]: log r
    members: ndarray  # [chain, slot]: room for a vector that was last seen to have an item there
    log_odds: float  # of z

    if not TYPE_CHECKING:  # type: ignore[misc]  # mypy would take these methods for fields
        slot_to_open = RestaurantUrn.slot_to_open
        slot_to_split_into = RestaurantUrn.slot_to_split_into
        pseudo_count = RestaurantUrn.pseudo_count

    def draw_log_weights(self: Any, occupancy: Occupancy, log_weights: ndarray, stream: ndarray) -> None:
        give_every_slot_an_atom(log_weights)

    def join_weights(self, occupancy: Occupancy, vector: int, weights: ndarray) -> float:
        """They are divided by r_j, so that none overflows."""
        clusters, log_ratio = occupancy.clusters[0], self.log_ratios[vector]
        for slot in occupancy.slots[:clusters]:
            size, member, gain = occupancy.sizes[slot], self.members[slot], -log_ratio
            while not occupancy.counts[member, slot]:
                member = self.members[slot] = (member + 1) % len(self.log_ratios)
            if occupancy.counts[member, slot] == size:
                gain -= _log_boost(self, member, size)
                gain += _log_boost(self, member, size + 1) if member == vector else 0.0
            weights[slot] = size * exp(max(gain, LEAST_EXPONENT))
        if clusters == len(occupancy.slots):
            return 0.0
        return self.concentration[0] * math.exp(_log_boost(self, vector, 1) - _log_boost(self, vector, 0) - log_ratio)

    def log_split_ratio(self, occupancy: Occupancy, move: SplitMerge, stream: ndarray) -> float:
        one, other = total_of(move.counts[0]), total_of(move.counts[1])
        log_ratio = math.log(self.concentration[0]) - _log_boost(self, 0, 0)
        log_ratio += math.lgamma(float(one)) + math.lgamma(float(other)) - math.lgamma(float(one + other))
        for vector in range(len(self.log_ratios)):
            left, right = move.counts[0, vector], move.counts[1, vector]
            for count, size, sign in ((left, one, 1), (right, other, 1), (left + right, one + other, -1)):
                if count == size:
                    log_ratio += sign * _log_boost(self, vector, count)
        return log_ratio


@compiled
def _log_boost(urn: GriffithsMilneUrn, vector: int, size: int) -> float:
    """log(1 + r^n z / (1 - z)). At a size of 0 it is -log(1 - z)."""
    return log_sum(urn.log_odds + size * urn.log_ratios[vector], 0.0)


class WeightsUrn(NamedTuple):
    """The labels given the weights, so that only the atoms are integrated out."""

    weights: ndarray  # [chain, vector, slot], all above 0

    if not TYPE_CHECKING:  # type: ignore[misc]
        slot_to_split_into = RestaurantUrn.slot_to_split_into
        pseudo_count = RestaurantUrn.pseudo_count
        draw_log_weights = GriffithsMilneUrn.draw_log_weights

    def join_weights(self, occupancy: Occupancy, vector: int, weights: ndarray) -> float:
        of_empty = 0.0
        for slot, size in enumerate(occupancy.sizes):
            weights[slot] = self.weights[vector, slot]
            of_empty += 0.0 if size else weights[slot]
        return of_empty

    def slot_to_open(self, occupancy: Occupancy, vector: int, weights: ndarray, stream: ndarray) -> int:
        for slot, size in enumerate(occupancy.sizes):
            weights[slot] = 0.0 if size else self.weights[vector, slot]
        return pick(stream, weights, len(occupancy.sizes), total_of(weights[: len(occupancy.sizes)]))

    def log_split_ratio(self, occupancy: Occupancy, move: SplitMerge, stream: ndarray) -> float:
        """A split takes one of the empty slots at random."""
        log_ratio = math.log(len(occupancy.slots) - occupancy.clusters[0] + move.merging)
        for vector, count in enumerate(move.counts[1]):
            if count:
                log_ratio += count * math.log(self.weights[vector, move.second] / self.weights[vector, move.first])
        return log_ratio
