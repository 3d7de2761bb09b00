"""The updates of σ and of all that lies above the clusters, given the labels and η. Each has μ integrated out.

With μ integrated out, a time's clusters are Gaussian evidence for its θ. The deviations θ - φ₀ are an AR(1) process, so
their precision is tridiagonal, with a border for φ₀, and one Cholesky factorisation integrates them out or draws them.
"""

import math

from numpy import ndarray

from torchpart.backends.jit import compiled
from torchpart.collapsed.normal.cluster import SIZE, SQUARES, TOTAL, WEIGHT, prior_sd, step_sd
from torchpart.collapsed.normal.parameters import CORRELATION, OVERALL_MEAN, TIME_SD, Fixed, Parameters, cluster_at
from torchpart.collapsed.scalar import log
from torchpart.collapsed.stream import normal, uniform

STEPS = 3
"""Metropolis steps in a pass, on each τ, and on λ and φ₁."""
_PRECISION, _LINEAR, _DIAGONAL, _BELOW, _BORDER, _SOLVED = range(6)
"""The rows of `by_time`: the evidence for θ; the Cholesky factor's entries; and its solution of the linear terms."""


@compiled
def draw_sds(fixed: Fixed, state: Parameters, stream: ndarray) -> None:
    for time in range(len(state.sd)):
        kernel = cluster_at(fixed, state, time, state.centres)  # it needs no empty cluster
        for slot, sd in enumerate(state.sd[time]):
            sums = state.sums[0, time, slot]
            state.sd[time, slot] = step_sd(kernel, sums, sd, stream) if sums[SIZE] else prior_sd(kernel, stream)


@compiled
def draw_between_sds(fixed: Fixed, state: Parameters, stream: ndarray) -> None:
    """Random walks on log τ, with steps of several sizes."""
    for time, sd in enumerate(state.between_sd):
        present = _log_between_density(state, time, sd)
        for step in range(STEPS):
            new = sd * math.exp(normal(stream) * 2 / (1 + step))
            if fixed.least_between_sd <= new <= fixed.most_between_sd:
                proposed = _log_between_density(state, time, new)
                if log(uniform(stream)) < proposed - present:
                    sd, present = new, proposed
        state.between_sd[time] = sd


@compiled
def _log_between_density(state: Parameters, time: int, sd: float) -> float:
    """Of log τ."""
    total = log(sd)
    for slot in range(state.sd.shape[1]):
        sums = state.sums[0, time, slot]
        if sums[SIZE]:
            variance = sd * sd + state.sd[time, slot] ** 2 / sums[WEIGHT]
            total -= (log(variance) + (sums[TOTAL] / sums[WEIGHT] - state.centres[time]) ** 2 / variance) / 2
    return total


@compiled
def gather_evidence(state: Parameters, sums: ndarray) -> float:
    """For each θ, from the clusters with these `sums`. Returns the rest of their log marginal likelihood, given σ."""
    total = 0.0
    for time in range(len(sums)):
        precision, linear = 0.0, 0.0
        for slot in range(sums.shape[1]):
            if sums[time, slot, SIZE]:
                weight, variance = sums[time, slot, WEIGHT], state.sd[time, slot] ** 2
                mean, spread = sums[time, slot, TOTAL] / weight, variance + weight * state.between_sd[time] ** 2
                scatter = max(0.0, sums[time, slot, SQUARES] - weight * mean * mean)
                precision, linear = precision + weight / spread, linear + weight * mean / spread
                total -= (log(spread) + scatter / variance + weight * mean * mean / spread) / 2
        state.by_time[_PRECISION, time], state.by_time[_LINEAR, time] = precision, linear
    return total


@compiled
def factorise(fixed: Fixed, state: Parameters, phi: float, time_sd: float) -> tuple[float, float, float]:
    """The log of the gathered evidence with θ and φ₀ integrated out; and φ₀'s posterior mean and precision."""
    rows, times, innovation = state.by_time, len(state.centres), 1 / (time_sd**2 * (1 - phi * phi))
    log_evidence = (times - 1) * log(innovation) / 2 - log(time_sd)
    precision, linear = 1 / fixed.mean_variance, fixed.mean / fixed.mean_variance
    diagonal, border, solved = 1.0, 0.0, 0.0
    for time in range(times):
        of_prior = innovation * (1 + phi * phi if 0 < time < times - 1 else 1.0)
        below = -phi * innovation / diagonal if time else 0.0
        diagonal = math.sqrt(of_prior + rows[_PRECISION, time] - below * below)
        border = (rows[_PRECISION, time] - below * border) / diagonal
        solved = (rows[_LINEAR, time] - below * solved) / diagonal
        rows[_DIAGONAL, time], rows[_BELOW, time] = diagonal, below
        rows[_BORDER, time], rows[_SOLVED, time] = border, solved
        precision += rows[_PRECISION, time] - border * border
        linear += rows[_LINEAR, time] - border * solved
        log_evidence += solved * solved / 2 - log(diagonal)
    precision = max(precision, 1 / fixed.mean_variance)  # which only rounding could take it below
    return log_evidence + (linear * linear / precision - log(precision)) / 2, linear / precision, precision


@compiled
def draw_centres(fixed: Fixed, state: Parameters, stream: ndarray) -> None:
    """Metropolis steps on log λ and φ₁ with θ and φ₀ integrated out; then those together."""
    gather_evidence(state, state.sums[0])
    phi, time_sd, rows = state.overall[CORRELATION], state.overall[TIME_SD], state.by_time
    present = factorise(fixed, state, phi, time_sd)[0]
    for _ in range(STEPS):
        new_sd = time_sd * math.exp(2 * normal(stream) * 10 ** -uniform(stream))
        new_phi = phi + fixed.ar_atoms * normal(stream) * 10 ** -uniform(stream)
        if abs(new_phi) < 1 and fixed.least_time_sd <= new_sd <= fixed.most_time_sd:
            proposed = factorise(fixed, state, new_phi, new_sd)[0]
            if log(uniform(stream)) < proposed - present + log(new_sd / time_sd):
                phi, time_sd, present = new_phi, new_sd, proposed
    _, mean, precision = factorise(fixed, state, phi, time_sd)
    mean, pull = mean + normal(stream) / math.sqrt(precision), 0.0
    for time in range(len(state.centres) - 1, -1, -1):
        deviation = (rows[_SOLVED, time] - rows[_BORDER, time] * mean - pull + normal(stream)) / rows[_DIAGONAL, time]
        state.centres[time], pull = mean + deviation, rows[_BELOW, time] * deviation
    state.overall[OVERALL_MEAN], state.overall[CORRELATION], state.overall[TIME_SD] = mean, phi, time_sd


@compiled
def draw_means(state: Parameters, stream: ndarray) -> None:
    """Those of the clusters that hold values."""
    for time, centre in enumerate(state.centres):
        of_prior = 1 / state.between_sd[time] ** 2
        for slot, sd in enumerate(state.sd[time]):
            sums = state.sums[0, time, slot]
            if sums[SIZE]:
                precision = of_prior + sums[WEIGHT] / (sd * sd)
                pull = of_prior * centre + sums[TOTAL] / (sd * sd) + math.sqrt(precision) * normal(stream)
                state.means[time, slot] = pull / precision
