"""The moves on the units' autoregressions given the labels, and the draws of the gaps that later values depend on."""

import math

from numpy import ndarray

from torchpart.backends.jit import compiled
from torchpart.collapsed.normal.cluster import SIZE
from torchpart.collapsed.normal.levels import factorise, gather_evidence
from torchpart.collapsed.normal.parameters import CORRELATION, TIME_SD, Fixed, Parameters, lag, log_eta_prior, sum_cells
from torchpart.collapsed.predictives.base import copy
from torchpart.collapsed.scalar import log
from torchpart.collapsed.stream import below, normal, uniform
from torchpart.collapsed.views.slices import copy_table

SHIFTS, SCALINGS = 6, 30
"""Tries in a pass."""
SHARE_OF_ALL = 0.6
"""Of the shifts, those that move every unit."""
SHIFT_STEP, SHIFT_STEP_RANGE = 0.15, 5.0
"""The largest step on log(1 - η), and how many times smaller the least is."""
SCALING_STEP, SCALING_STEP_BY_SIZE = 1.5, 8.0
"""A step on log σ is the lesser of the first, and the second over the cluster's size."""


@compiled
def shift_etas(fixed: Fixed, state: Parameters, labels: ndarray, stream: ndarray) -> None:
    """Scale 1 - η for all units, or one cluster's. A unit's level is about μ / (1 - η), so μ, θ and φ₀ are integrated
    out, and must be drawn afterwards. The ratio is that of the posterior, times the factor for each unit that moves.
    """
    eta, new, (times, units) = state.eta, state.by_unit[1], labels.shape
    present = _log_density(fixed, state, eta, state.sums[0])
    for _ in range(SHIFTS):
        everyone, now = uniform(stream) < SHARE_OF_ALL, labels[below(stream, times)]
        slot, step = now[below(stream, units)], SHIFT_STEP * normal(stream) * SHIFT_STEP_RANGE ** -uniform(stream)
        factor, log_jacobian, largest = math.exp(step), 0.0, 0.0
        for unit in range(units):
            moves = everyone or now[unit] == slot
            new[unit] = 1 - (1 - eta[unit]) * factor if moves else eta[unit]
            log_jacobian, largest = log_jacobian + step * moves, max(largest, abs(new[unit]))
        if largest > fixed.most_eta:
            continue
        sum_cells(fixed, state, labels, new, state.sums[1])
        proposed = _log_density(fixed, state, new, state.sums[1])
        if log(uniform(stream)) < proposed - present + log_jacobian:
            present = proposed
            copy(new, eta)
            copy_table(state.sums[1], state.sums[0])


@compiled
def _log_density(fixed: Fixed, state: Parameters, eta: ndarray, sums: ndarray) -> float:
    total = gather_evidence(state, sums)
    total += factorise(fixed, state, state.overall[CORRELATION], state.overall[TIME_SD])[0]
    for unit in range(len(eta)):
        total += log_eta_prior(fixed, eta[unit]) - fixed.later_cells[unit] * log(1 - eta[unit] ** 2) / 2
    return total


@compiled
def scale_clusters(fixed: Fixed, state: Parameters, labels: ndarray, stream: ndarray) -> None:
    """As `NormalGibbs.scale_cluster`, given μ. A cluster is chosen in proportion to its size over its σ."""
    sizes, new, total = state.sums[0, :, :, SIZE], state.by_unit[1], 0.0
    for time in range(1, len(labels)):
        for slot, sd in enumerate(state.sd[time]):
            total += sizes[time, slot] / sd
    for _ in range(SCALINGS if total else 0):
        time, slot = _choose_cluster(sizes, state.sd, uniform(stream) * total)
        size, sd = sizes[time, slot], state.sd[time, slot]
        step = normal(stream) * min(SCALING_STEP, SCALING_STEP_BY_SIZE / size)
        new_sd = sd * math.exp(step)
        if not fixed.least_sd <= new_sd <= fixed.most_sd:
            continue
        # The Jacobian cancels: for each η against its cell's 1 / σ, and for σ against the chance of this cluster.
        new_total = total + size / new_sd - size / sd
        log_ratio = log(total / new_total)
        for unit, eta in enumerate(state.eta):
            new[unit] = eta
            if labels[time, unit] == slot and fixed.present[time, unit]:
                error = state.values[time, unit] - eta * lag(fixed, state, time, unit) - state.means[time, slot]
                new[unit] -= (new_sd / sd - 1) * error / lag(fixed, state, time, unit)
                log_ratio -= _log_unit_density(fixed, state, labels, unit, eta)
                state.sd[time, slot] = new_sd
                log_ratio += _log_unit_density(fixed, state, labels, unit, new[unit])
                state.sd[time, slot] = sd
        if log(uniform(stream)) < log_ratio:
            state.sd[time, slot], total = new_sd, new_total
            copy(new, state.eta)


@compiled
def _choose_cluster(sizes: ndarray, sd: ndarray, left: float) -> tuple[int, int]:
    chosen = 0, 0
    for time in range(1, len(sd)):
        for slot in range(sd.shape[1]):
            if sizes[time, slot] and left >= 0:
                chosen, left = (time, slot), left - sizes[time, slot] / sd[time, slot]
    return chosen


@compiled
def _log_unit_density(fixed: Fixed, state: Parameters, labels: ndarray, unit: int, eta: float) -> float:
    """Of a unit's η and values given μ and σ, but for the terms in σ alone."""
    if not abs(eta) <= fixed.most_eta:
        return -math.inf
    squares = 0.0
    for time in range(1, len(labels)):
        slot = labels[time, unit]
        error = state.values[time, unit] - eta * lag(fixed, state, time, unit) - state.means[time, slot]
        squares += fixed.present[time, unit] * (error / state.sd[time, slot]) ** 2
    spread = 1 - eta * eta
    return log_eta_prior(fixed, eta) - (fixed.later_cells[unit] * log(spread) + squares / spread) / 2


@compiled
def fill_gaps(fixed: Fixed, state: Parameters, labels: ndarray, stream: ndarray) -> None:
    """Each from its Gaussian conditional. A gap always has a later cell that counts."""
    for gap in fixed.gaps:
        time, unit = divmod(gap, labels.shape[1])
        eta, slot, next_slot = state.eta[unit], labels[time, unit], labels[time + 1, unit]
        weight = 1 / (1 - eta * eta)
        of_now = (weight if time else 1.0) / state.sd[time, slot] ** 2
        of_next = weight / state.sd[time + 1, next_slot] ** 2
        expected = state.means[time, slot] + eta * lag(fixed, state, time, unit)
        implied = state.values[time + 1, unit] - state.means[time + 1, next_slot] + eta * fixed.origin
        precision = of_now + eta * eta * of_next
        pull = of_now * expected + eta * of_next * implied + math.sqrt(precision) * normal(stream)
        state.values[time, unit] = pull / precision
