"""What the compiled moves share: the kernel's settings, one chain's parameters, and the sums of its clusters."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.normal.cluster import SIZE, SQUARES, TOTAL, WEIGHT, NormalCluster
from torchpart.collapsed.scalar import log

OVERALL_MEAN, CORRELATION, TIME_SD = range(3)
"""φ₀, φ₁ and λ."""


class Fixed(NamedTuple):
    """The settings, as in `NormalLayers`, and which cells count."""

    mean: float
    mean_variance: float
    origin: float
    least_sd: float
    most_sd: float
    least_between_sd: float
    most_between_sd: float
    least_time_sd: float
    most_time_sd: float
    most_eta: float
    ar_scale: float
    ar_atoms: bool
    ar_observations: bool
    present: ndarray  # [time, unit]: 1 or 0
    later_cells: ndarray  # [unit]: how many of its cells after the first time are present
    gaps: ndarray  # the missing values that others depend on, as indices into [time × unit]


class Parameters(NamedTuple):
    """Each array has a leading axis of chains until one chain's are taken from it."""

    values: ndarray  # [time, unit], with the gaps filled
    eta: ndarray  # [unit]
    sd: ndarray  # [time, slot]
    means: ndarray  # [time, slot]
    centres: ndarray  # [time]
    between_sd: ndarray  # [time]
    overall: ndarray  # [3]
    sums: ndarray  # [2, time, slot, 4]: room for the first four features' sums, as they are and as proposed
    by_time: ndarray  # [6, time]: room for `levels.py`
    by_unit: ndarray  # [2, unit]: room for the weights, and for proposed η

    @classmethod
    def of(cls, values: ndarray, eta: ndarray, sd: ndarray, *above: ndarray) -> "Parameters":
        """With room to work in, after the fields up to `overall`."""
        (chains, times, slots), (means, centres, between_sd, overall) = sd.shape, above
        room = (np.empty((chains, *shape)) for shape in ([2, times, slots, 4], [6, times], [2, eta.shape[1]]))
        return cls(values, eta, sd, means, centres, between_sd, overall, *room)


@inlined
def cluster_at(fixed: Fixed, state: Parameters, time: int, empty: ndarray) -> NormalCluster:
    return NormalCluster(empty, state.centres[time], state.between_sd[time] ** 2, fixed.least_sd, fixed.most_sd)


@inlined
def lag(fixed: Fixed, state: Parameters, time: int, unit: int) -> float:
    return float(state.values[time - 1, unit] - fixed.origin) if time else 0.0


@inlined
def log_eta_prior(fixed: Fixed, eta: float) -> float:
    if abs(eta) > fixed.most_eta:
        return -math.inf
    above, below = log(1 + eta), log(1 - eta)
    return -abs(above - below) / fixed.ar_scale - above - below


@compiled
def sum_cells(fixed: Fixed, state: Parameters, labels: ndarray, eta: ndarray, sums: ndarray) -> None:
    weights = state.by_unit[0]
    for unit in range(len(eta)):
        weights[unit] = 1 / (1 - eta[unit] ** 2)
    for index in range(sums.size):
        sums.flat[index] = 0.0
    for time in range(len(labels)):
        for unit, slot in enumerate(labels[time]):
            present = fixed.present[time, unit]
            weight = present * weights[unit] if time else present
            residual = state.values[time, unit] - eta[unit] * lag(fixed, state, time, unit)
            sums[time, slot, SIZE] += present
            sums[time, slot, WEIGHT] += weight
            sums[time, slot, TOTAL] += weight * residual
            sums[time, slot, SQUARES] += weight * residual * residual
