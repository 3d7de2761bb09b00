"""Each unit's whole path of labels and stay indicators, drawn exactly given the other units, in O(times × slots).

Let p(k) be the predictive law of a label given the other units at a time, and q(k) the same given those that stay.
Staying in k has weight α p(k) / q(k), and being reallocated to k has weight (1 - α) p(k), so the path is a hidden
Markov chain. This file is the definition, and what a GPU runs; `paths_compiled` is its twin for the CPU.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.ops.mixture import exponentiate_
from torchpart.ops.random import invert_cdf
from torchpart.priors.temporal import TemporalPrior

FLOOR = -300.0
"""Of relative log densities."""


class Normal(NamedTuple):
    """Gaussian clusters with their means integrated out. A unit has one or two options, such as its η and another."""

    residuals: Tensor  # [chain, option, time, unit]
    weights: Tensor  # likewise: the residual's variance is σ² / weight. 0 where there is no value.
    margins: Tensor  # [chain, unit]: the second option is taken if its log evidence exceeds the first's by more
    variances: Tensor  # [chain, time, slot]: σ²
    centres: Tensor  # [chain, time]: θ
    spreads: Tensor  # [chain, time]: τ²


def draw_paths(
    prior: TemporalPrior,
    labels: Tensor,  # [chain, time, unit]
    stays: Tensor,
    persistence: Tensor,  # [chain, time - 1, unit]
    likelihood: Tensor | Normal,  # log densities [chain, time, slot, unit]
    uniforms: Tensor,  # [chain, unit, time, 2]
) -> tuple[Tensor, Tensor, Tensor]:
    """New `labels` and `stays`, and the option [chain, unit] that each unit took."""
    labels, stays, options, places = labels.clone(), stays.clone(), torch.zeros_like(labels[:, 0]), prior.places
    counted = torch.stack([torch.ones_like(stays), stays])
    counts = count_labels(torch.where(counted, labels, prior.size), prior.size + 1)[..., :-1]
    if places:
        placed = places.sums(labels.expand_as(counted), counted, prior.size)
        spatial = torch.arange(labels.shape[1], device=labels.device)[:, None] < (
            labels.shape[1] if places.every else 1
        )
    if isinstance(likelihood, Normal):
        terms = torch.stack([likelihood.weights, likelihood.weights * likelihood.residuals], -1)
        sums = sum_rows(terms[:, 0].flatten(0, 1), labels.flatten(0, 1), prior.size).unflatten(0, labels.shape[:2])

    def count(unit: int, sign: int) -> None:
        own = sign * one_hot(labels[..., unit], prior.size)
        both = torch.stack([own, own * stays[..., unit, None]])
        counts.add_(both)
        if places:
            placed.add_(both[..., None] * places.features[unit])
        if isinstance(likelihood, Normal):
            taken = torch.take_along_dim(terms[..., unit, :], options[:, unit, None, None, None], 1)[:, 0]
            sums.add_(own[..., None] * taken[:, :, None]).mul_(counts[0, ..., None] > 0)

    for unit in range(labels.shape[2]):
        count(unit, -1)
        p, q = prior.predictive(counts)
        logits = (
            _collapsed(likelihood, sums, unit)
            if isinstance(likelihood, Normal)
            else likelihood[:, None, ..., unit].clone()
        )
        if places:
            of_all, of_stayers = places.log_predictive(placed, unit) * spatial
            logits, q = logits + of_all[:, None], q * of_stayers.clamp(min=FLOOR).exp()
        alpha = persistence[:, None, :, unit, None]
        filtered, evidence = _forward(logits, p[:, None], alpha / q[:, None, 1:], 1 - alpha)
        if isinstance(likelihood, Normal):
            options[:, unit] = (evidence[:, -1] - evidence[:, 0] > likelihood.margins[:, unit]) * (
                evidence.shape[1] - 1
            )
        filtered = torch.take_along_dim(filtered, options[:, unit, None, None, None], 1)[:, 0]
        labels[..., unit], stays[..., unit] = _backward(
            filtered, alpha[:, 0] / q[:, 1:], 1 - alpha[:, 0], uniforms[:, unit]
        )
        count(unit, 1)
    return labels, stays, options


def _collapsed(normal: Normal, sums: Tensor, unit: int) -> Tensor:
    """[chain, option, time, slot]: the log predictive density of the unit's residuals, but for a constant."""
    variance = 1 / (1 / normal.spreads[..., None] + sums[..., 0] / normal.variances)
    mean = variance * ((normal.centres / normal.spreads)[..., None] + sums[..., 1] / normal.variances)
    residuals, weights = normal.residuals[..., unit, None], normal.weights[..., unit, None]
    variance = variance[:, None] + normal.variances[:, None] / weights
    return torch.where(weights > 0, ((residuals - mean[:, None]).square() / variance + variance.log()) / -2, 0)


def _forward(logits: Tensor, p: Tensor, staying: Tensor, moving: Tensor) -> tuple[Tensor, Tensor]:
    """Each time's label given the times so far, [chain, option, time, slot], and the log evidence."""
    evidence = exponentiate_(logits, FLOOR).sum(2)
    filtered = logits * p
    for time in range(logits.shape[2]):
        if time:
            filtered[:, :, time] *= moving[:, :, time - 1] + staying[:, :, time - 1] * filtered[:, :, time - 1]
        total = filtered[:, :, time].sum(2)
        filtered[:, :, time] /= total[..., None]
        evidence += total.log()
    return filtered, evidence


def _backward(filtered: Tensor, staying: Tensor, moving: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    labels, weights = invert_cdf(filtered.cumsum(2), uniforms[..., 0]), staying * filtered[:, :-1]
    stays = torch.zeros_like(labels, dtype=torch.bool)
    for time in range(labels.shape[1] - 1, 0, -1):
        weight = weights[:, time - 1].gather(1, labels[:, time, None])[:, 0]
        stays[:, time] = uniforms[:, time, 1] * (weight + moving[:, time - 1, 0]) < weight
        labels[:, time - 1] = torch.where(stays[:, time], labels[:, time], labels[:, time - 1])
    return labels, stays
