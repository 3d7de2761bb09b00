"""The urn of the Dirichlet and Pitman-Yor processes, and those of models whose tensor code draws their weights."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchpart.backends.jit import compiled
from torchpart.collapsed.predictives.base import copy, total_of
from torchpart.collapsed.scalar import exp, log_gamma, pick, uniform
from torchpart.collapsed.urns.base import Hyperprior, Occupancy, SplitMerge, copied, log_sum, normalise
from torchpart.ops.random import LEAST_EXPONENT, LEAST_SCALE, LOG_FLOOR, LOG_ZERO
from torchpart.settings import Gamma


class RestaurantUrn(NamedTuple):
    """The Chinese restaurant process with two parameters, for one vector: n_k - d to join, and α + K d to open."""

    concentration: ndarray  # [chain, 1]: α
    is_held: ndarray  # [chain, slot]: room for the clusters that the next draw of the labels must leave as they are
    discount: float
    prior: Hyperprior

    @classmethod
    def of(cls, concentration: Tensor, prior: float | Gamma, discount: float, slots: int) -> "RestaurantUrn":
        is_held = np.zeros((len(concentration), slots), bool)
        return cls(copied(concentration[:, None]), is_held, discount, Hyperprior.of(prior))

    def join_weights(self, occupancy: Occupancy, vector: int, weights: ndarray) -> float:
        clusters = occupancy.clusters[0]
        for index in range(clusters):
            slot = occupancy.slots[index]
            weights[slot] = occupancy.sizes[slot] - self.discount
        return self.concentration[0] + clusters * self.discount if clusters < len(occupancy.slots) else 0.0

    def weight_cut_off(self, occupancy: Occupancy) -> float:
        clusters = occupancy.clusters[0]
        return self.concentration[0] + clusters * self.discount if clusters == len(occupancy.slots) else 0.0

    def log_split_ratio(self, occupancy: Occupancy, move: SplitMerge, stream: ndarray) -> float:
        one, other, discount = move.counts[0, 0], move.counts[1, 0], self.discount
        of_sizes = math.lgamma(one - discount) + math.lgamma(other - discount) - math.lgamma(one + other - discount)
        opening = self.concentration[0] + (occupancy.clusters[0] - move.merging) * discount
        return math.log(opening) + of_sizes - math.lgamma(1 - discount)

    def draw_hyperparameters(self, occupancy: Occupancy, stream: ndarray) -> None:
        """α, by the auxiliary variables of Teh (2006)."""
        if not self.prior.shape:
            return
        alpha, shape, rate = self.concentration[0], self.prior.shape, self.prior.rate
        if occupancy.totals[0] > 1:
            rate += log_sum(0.0, log_gamma(stream, occupancy.totals[0] - 1.0) - log_gamma(stream, alpha + 1))
        for others in range(1, occupancy.clusters[0]):
            shape += uniform(stream) * (alpha + others * self.discount) < alpha
        self.concentration[0] = max(LEAST_SCALE, math.exp(log_gamma(stream, shape)) / rate)

    def draw_log_weights(self, occupancy: Occupancy, log_weights: ndarray, stream: ndarray) -> None:
        """By the race of `priors/unbounded.py`, which also decides which clusters are held."""
        clusters, slots, logs = occupancy.clusters[0], occupancy.slots, log_weights[0]
        alpha, discount = self.concentration[0], self.discount
        log_left = log_gamma(stream, alpha + clusters * discount)
        log_deadline = _log_wait(log_left, stream)
        for index in range(clusters, len(slots)):
            taken = log_gamma(stream, 1 - discount)
            kept = log_gamma(stream, alpha + (index + 1) * discount)
            logs[slots[index]] = max(LOG_ZERO, log_left + (taken - log_sum(taken, kept)))
            log_left = max(LOG_ZERO, log_left + (kept - log_sum(taken, kept)))
            log_deadline = log_sum(log_deadline, _log_wait(log_left, stream))
        for slot in slots[:clusters]:
            logs[slot] = log_gamma(stream, occupancy.sizes[slot] - discount)
            self.is_held[slot] = _log_wait(logs[slot], stream) > log_deadline
        normalise(log_weights)


@compiled
def _log_wait(log_rate: float, stream: ndarray) -> float:
    """The log of an exponential time."""
    return math.log(-math.log(uniform(stream))) - log_rate


class GriffithsMilneUrn(NamedTuple):
    """Given the latent U, a cluster of n items has the cohesion θ Γ(n) (1 - z + z r_j^n), where its items are all of
    group j, and otherwise θ Γ(n) (1 - z). Here r_j = (1 + Σ U) / (1 + U_j).
    """

    concentration: ndarray  # [chain, 1]: θ
    log_ratios: ndarray  # [chain, vector]: log r
    members: ndarray  # [chain, slot]: room for a vector that was last seen to have an item there
    log_odds: float  # of z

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
    log_weights: ndarray

    @classmethod
    def of(cls, log_weights: Tensor) -> "WeightsUrn":
        floored = log_weights.clamp(min=LOG_FLOOR).contiguous()
        return cls(floored.exp().numpy(), floored.numpy())

    def draw_log_weights(self, occupancy: Occupancy, log_weights: ndarray, stream: ndarray) -> None:
        """The items that a sample left out are labelled by these. Equal weights would fill every slot with them."""
        for vector in range(len(log_weights)):
            copy(self.log_weights[vector], log_weights[vector])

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
                log_ratio += count * (self.log_weights[vector, move.second] - self.log_weights[vector, move.first])
        return log_ratio
