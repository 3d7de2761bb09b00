"""The Numba twin of `paths.draw_paths`. Tables [time, slot] are views of rows of lanes, for `log` and `exp`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from numpy import ndarray
from torch import Tensor

from torchpart.kernels.normal_wishart import NormalWishart
from torchpart.models.temporal.paths import FLOOR, Normal
from torchpart.ops.compiled import scratch
from torchpart.ops.lanes import LANES, exp, load, log, maximum, store
from torchpart.ops.threads import share_out
from torchpart.priors.temporal import TemporalPrior

_compiled = njit(cache=True, error_model="numpy")
_inline = njit(inline="always")


class _Places(NamedTuple):
    times: int  # how many of the first times are spatial
    features: ndarray  # [unit, (1, x, y, xx, xy, yy)]
    mean: ndarray
    freedom: float
    log_expected: ndarray


def draw_paths(
    prior: TemporalPrior,
    labels: Tensor,
    stays: Tensor,
    persistence: Tensor,
    likelihood: Tensor | Normal,
    uniforms: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    labels, stays = (own.clone(memory_format=torch.contiguous_format) for own in (labels, stays))
    options = torch.zeros(len(labels), labels.shape[2], dtype=torch.int64)
    places = _Places(0, np.zeros((0, 6)), np.zeros(2), 0.0, np.zeros(0))
    if (own := prior.places) is not None:
        assert isinstance(own.family, NormalWishart)
        arrays = (own.features.numpy(), own.family.mean.numpy(), own.freedom, own.log_expected.numpy())
        places = _Places(labels.shape[1] if own.every else 1, *arrays)

    def unused(axes: int) -> Tensor:
        return uniforms.new_zeros(len(labels), *[0] * (axes - 1))

    normal = likelihood if isinstance(likelihood, Normal) else Normal(*map(unused, (4, 4, 2, 3, 2, 2)))
    densities = unused(4) if isinstance(likelihood, Normal) else likelihood.permute(0, 3, 1, 2)
    inputs = (labels, stays, options, persistence, densities, uniforms, *normal)
    share_out(_draw, len(labels), 10 * labels.numel() * prior.size, prior.size, prior.concentration, places, *inputs)
    return labels, stays, options


@_inline
def _table(lanes: ndarray, times: int, slots: int) -> ndarray:
    return lanes.reshape(-1)[: times * slots].reshape(times, slots)


@_compiled
def _student(sums: ndarray, places: _Places, out: ndarray, time: int, slot: int) -> None:
    """From a cluster's sums to its predictive law: the mean, the quadratic form, the log constant and the power."""
    mx, my, kappa = places.mean[0], places.mean[1], 1 + sums[0]
    x, y = (mx + sums[1]) / kappa, (my + sums[2]) / kappa
    xx, yy = 1 + sums[3] + mx * mx - kappa * x * x, 1 + sums[5] + my * my - kappa * y * y
    xy = sums[4] + mx * my - kappa * x * y
    determinant, shrink, freedom = xx * yy - xy * xy, kappa / (kappa + 1), places.freedom + sums[0]
    scale = shrink / determinant
    out[0, time, slot], out[1, time, slot] = x, y
    out[2, time, slot], out[3, time, slot], out[4, time, slot] = yy * scale, -2 * xy * scale, xx * scale
    out[5, time, slot] = math.log((freedom - 1) * shrink / (2 * math.pi * math.sqrt(determinant)))
    out[6, time, slot] = (freedom + 1) / 2


@_compiled
def _score_place(laws: ndarray, places: _Places, unit: int, lanes: ndarray) -> None:
    """Fill `lanes` with the unit's log predictive in each cluster, net of what is expected."""
    out, laws = lanes.reshape(-1), laws.reshape(7, -1)
    x, y, cells = places.features[unit, 1], places.features[unit, 2], laws.shape[1]
    for cell in range(cells):
        dx, dy = x - laws[0, cell], y - laws[1, cell]
        out[cell] = 1 + dx * (dx * laws[2, cell] + dy * laws[3, cell]) + dy * dy * laws[4, cell]
    out[cells:] = 1.0
    for row in range(len(lanes)):
        store(lanes, row, log(load(lanes, row)))
    for cell in range(cells):
        out[cell] = laws[5, cell] - laws[6, cell] * out[cell] - places.log_expected[unit]


@_compiled
def _collapsed(
    residuals: ndarray, weights: ndarray, variances: ndarray, posterior: ndarray, lanes: ndarray, spare: ndarray
) -> None:
    """Fill `lanes` with the log predictive density of one unit's residuals."""
    times, slots = variances.shape
    logits, total = _table(lanes, times, slots), _table(spare, times, slots)
    for time in range(times):
        if weights[time] > 0:
            residual, inverse = residuals[time], 1 / weights[time]
            for k in range(slots):
                total[time, k] = variance = posterior[1, time, k] + variances[time, k] * inverse
                logits[time, k] = (residual - posterior[0, time, k]) ** 2 / variance
        else:
            logits[time], total[time] = 0.0, 1.0
    for row in range(len(lanes)):
        store(lanes, row, (load(lanes, row) + log(load(spare, row))) * -0.5)


@_compiled
def _forward(lanes: ndarray, p: ndarray, staying: ndarray, persistence: ndarray) -> float:
    """Turn the log densities in `lanes` into the filtered laws, and return the log evidence."""
    times, slots = p.shape
    filtered, evidence = _table(lanes, times, slots), 0.0
    for time in range(times):
        peak = filtered[time, 0]
        for k in range(slots):
            peak = max(peak, filtered[time, k])
        for k in range(slots):
            filtered[time, k] -= peak
        evidence += peak
    lanes.reshape(-1)[times * slots :] = 0.0
    for row in range(len(lanes)):
        store(lanes, row, exp(maximum(FLOOR, load(lanes, row))))
    product = 1.0
    for time in range(times):
        total = 0.0
        if time:
            moving = 1 - persistence[time - 1]
            for k in range(slots):
                filtered[time, k] *= p[time, k] * (moving + staying[time, k] * filtered[time - 1, k])
                total += filtered[time, k]
        else:
            for k in range(slots):
                filtered[0, k] *= p[0, k]
                total += filtered[0, k]
        inverse, product = 1 / total, product * total
        for k in range(slots):
            filtered[time, k] *= inverse
        if not 1e-100 < product < 1e100:
            evidence, product = evidence + math.log(product), 1.0
    return evidence + math.log(product)


@_compiled
def _backward(
    filtered: ndarray, staying: ndarray, persistence: ndarray, uniforms: ndarray, labels: ndarray, stays: ndarray
) -> None:
    times, slots = filtered.shape
    slot, stayed = 0, False
    for time in range(times - 1, -1, -1):
        if not stayed:
            left, slot = 1 - uniforms[time, 0] - filtered[time, 0], 0
            while left > 1e-15 and slot < slots - 1:
                slot += 1
                left -= filtered[time, slot]
        weight = staying[time, slot] * filtered[time - 1, slot]
        stayed = time > 0 and uniforms[time, 1] * (weight + 1 - persistence[time - 1]) < weight
        labels[time], stays[time] = slot, stayed


@_compiled
def _predictive(counts: ndarray, concentration: float, persistence: ndarray, p: ndarray, staying: ndarray) -> None:
    """Fill in p, up to a constant, and α / q."""
    times, slots = p.shape
    for time in range(times):
        empty, unkept, kept = 0.0, 0.0, 0.0
        for k in range(slots):
            empty += counts[0, time, k] == 0
            unkept += counts[1, time, k] == 0
            kept += counts[1, time, k]
        share, kept_share = concentration / max(empty, 1.0), concentration / max(unkept, 1.0)
        scale = persistence[time - 1] * (kept + concentration)
        for k in range(slots):
            p[time, k] = counts[0, time, k] if counts[0, time, k] > 0 else share
            staying[time, k] = scale / (counts[1, time, k] if counts[1, time, k] > 0 else kept_share)


@_compiled
def _draw_chain(
    slots: int,
    concentration: float,
    places: _Places,
    labels: ndarray,
    stays: ndarray,
    options: ndarray,
    persistence: ndarray,
    densities: ndarray,
    uniforms: ndarray,
    normal: tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray],
) -> None:
    residuals, weights, margins, variances, centres, spreads = normal
    (times, units), spatial, is_normal = labels.shape, places.times, len(residuals) > 0
    rows, spatial_rows = -(-times * slots // LANES), -(-spatial * slots // LANES)
    lanes, spare, scores = scratch(2 * rows).reshape(2, rows, LANES), scratch(rows), scratch(2 * spatial_rows)
    lanes[:], spare[:] = 0.0, 1.0
    of_all, of_stayers = scores[:spatial_rows], scores[spatial_rows:]
    counts, sums, posterior = np.zeros((2, times, slots)), np.zeros((2, times, slots)), np.empty((2, times, slots))
    placed, laws = np.zeros((2, spatial, slots, 6)), np.empty((2, 7, spatial, slots))
    p, staying, evidence = np.empty((times, slots)), np.empty((times, slots)), np.zeros(2)

    def refresh(time: int, slot: int, kinds: int) -> None:
        if is_normal:
            inverse = 1 / variances[time, slot]
            posterior[1, time, slot] = variance = 1 / (1 / spreads[time] + sums[0, time, slot] * inverse)
            posterior[0, time, slot] = variance * (centres[time] / spreads[time] + sums[1, time, slot] * inverse)
        for kind in range(kinds if time < spatial else 0):
            _student(placed[kind, time, slot], places, laws[kind], time, slot)

    def count(unit: int, sign: int, fresh: bool) -> None:
        for time in range(times):
            slot, kinds = labels[time, unit], 1 + stays[time, unit]
            for kind in range(kinds):
                counts[kind, time, slot] += sign
                for f in range(6 if time < spatial else 0):
                    placed[kind, time, slot, f] += sign * places.features[unit, f]
            if is_normal:
                weight, occupied = sign * weights[options[unit], time, unit], counts[0, time, slot] > 0
                sums[0, time, slot] = (sums[0, time, slot] + weight) * occupied
                sums[1, time, slot] = (sums[1, time, slot] + weight * residuals[options[unit], time, unit]) * occupied
            if fresh:
                refresh(time, slot, kinds)

    for unit in range(units):
        count(unit, 1, False)
    for cell in range(times * slots):
        refresh(cell // slots, cell % slots, 2)
    for unit in range(units):
        count(unit, -1, True)
        _predictive(counts, concentration, persistence[:, unit], p, staying)
        if spatial:
            _score_place(laws[0], places, unit, of_all)
            _score_place(laws[1], places, unit, of_stayers)
            for row in range(spatial_rows):
                store(of_stayers, row, exp(maximum(FLOOR, load(of_stayers, row)) * -1.0))
            _accumulate(staying.reshape(-1), of_stayers.reshape(-1), spatial * slots, True)
        for option in range(max(1, len(residuals))):
            if is_normal:
                _collapsed(
                    residuals[option, :, unit], weights[option, :, unit], variances, posterior, lanes[option], spare
                )
            else:
                _accumulate(_cleared(lanes[0]), densities[unit].reshape(-1), times * slots, False)
            _accumulate(lanes[option].reshape(-1), of_all.reshape(-1), spatial * slots, False)
            evidence[option] = _forward(lanes[option], p, staying, persistence[:, unit])
        options[unit] = len(residuals) > 1 and evidence[1] - evidence[0] > margins[unit]
        filtered = _table(lanes[options[unit]], times, slots)
        _backward(filtered, staying, persistence[:, unit], uniforms[unit], labels[:, unit], stays[:, unit])
        count(unit, 1, True)


@_inline
def _cleared(lanes: ndarray) -> ndarray:
    lanes[:] = 0.0
    return lanes.reshape(-1)


@_inline
def _accumulate(into: ndarray, values: ndarray, cells: int, multiply: bool) -> None:
    for cell in range(cells):
        into[cell] = into[cell] * values[cell] if multiply else into[cell] + values[cell]


@njit(cache=True, error_model="numpy", nogil=True)
def _draw(
    first: int,
    stop: int,
    slots: int,
    concentration: float,
    places: _Places,
    labels: ndarray,
    stays: ndarray,
    options: ndarray,
    persistence: ndarray,
    densities: ndarray,
    uniforms: ndarray,
    residuals: ndarray,
    weights: ndarray,
    margins: ndarray,
    variances: ndarray,
    centres: ndarray,
    spreads: ndarray,
) -> None:
    for b in range(first, stop):
        normal = (residuals[b], weights[b], margins[b], variances[b], centres[b], spreads[b])
        _draw_chain(
            slots,
            concentration,
            places,
            labels[b],
            stays[b],
            options[b],
            persistence[b],
            densities[b],
            uniforms[b],
            normal,
        )
