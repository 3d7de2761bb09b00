"""Each unit's whole path of labels and stay indicators in turn, drawn exactly given the other units, in tensor code.

The transitions are those of `collapsed/transitions/temporal.py`. This is what a GPU runs. A loop over the units is slow
in tensor code, so on a CPU the tensor engine borrows the collapsed engine's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.moves.messages import draw_labels
from torchpart.moves.tree import Tree
from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.priors.temporal import MOST_LOG_SIMILARITY, TemporalPrior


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
    chain: Tree,
    labels: Tensor,  # [chain, time, unit]
    stays: Tensor,
    persistence: Tensor,  # [chain, time - 1, unit]
    likelihood: Tensor | Normal,  # log densities [chain, time, slot, unit]
    uniforms: Tensor,  # [chain, unit, time, 2]
) -> tuple[Tensor, Tensor, Tensor]:
    """New `labels` and `stays`, and the option [chain, unit] that each unit took."""
    labels, stays, options, places = labels.clone(), stays.clone(), torch.zeros_like(labels[:, 0]), prior.places
    alpha = torch.nn.functional.pad(persistence, (0, 0, 1, 0))  # nothing stays at the first time
    counted = torch.stack([torch.ones_like(stays), stays])
    counts = count_labels(torch.where(counted, labels, prior.size), prior.size + 1)[..., :-1]
    if places:
        placed = places.sums(labels.expand_as(counted), counted, prior.size)
        times = torch.arange(labels.shape[1], device=labels.device)[:, None]
        spatial = times < (len(times) if places.every else 1)
    if isinstance(likelihood, Normal):
        terms = torch.stack([likelihood.weights, likelihood.weights * likelihood.residuals], -1)
        sums = sum_rows(terms[:, 0].flatten(0, 1), labels.flatten(0, 1), prior.size).unflatten(0, labels.shape[:2])

    def count(unit: int, sign: int) -> None:
        indicator = sign * one_hot(labels[..., unit], prior.size)
        both = torch.stack([indicator, indicator * stays[..., unit, None]])
        counts.add_(both)
        if places:
            placed.add_(both[..., None] * places.features[unit])
        if isinstance(likelihood, Normal):
            taken = torch.take_along_dim(terms[..., unit, :], options[:, unit, None, None, None], 1)[:, 0]
            sums.add_(indicator[..., None] * taken[:, :, None]).mul_(counts[0, ..., None] > 0)

    for unit in range(labels.shape[2]):
        count(unit, -1)
        p, q = prior.predictive(counts)
        if isinstance(likelihood, Normal):
            logits = _collapsed(likelihood, sums, unit)
        else:
            logits = likelihood[:, None, ..., unit].clone()
        if places:
            of_all, of_stayers = places.log_predictive(placed, unit) * spatial
            logits, q = logits + of_all[:, None], q * of_stayers.clamp(min=-MOST_LOG_SIMILARITY).exp()
        moving, staying = (1 - alpha[:, :, unit, None]) * p, alpha[:, :, unit, None] * p / q
        transitions = moving[:, :, None] + staying.diag_embed()
        # The options are drawn side by side, as if they were units.
        shared = uniforms[:, unit, :, :1].expand(-1, -1, logits.shape[1])
        drawn, evidence = draw_labels(chain, logits.movedim(1, 3), transitions, shared)
        if isinstance(likelihood, Normal) and logits.shape[1] > 1:
            options[:, unit] = evidence[:, 1] - evidence[:, 0] > likelihood.margins[:, unit]
        path = torch.take_along_dim(drawn, options[:, unit, None, None], 2)
        of_moving, of_staying = moving.gather(2, path), staying.gather(2, path) * (path == path.roll(1, 1))
        labels[..., unit] = path[..., 0]
        stays[..., unit] = (uniforms[:, unit, :, 1:] * (of_moving + of_staying) < of_staying)[..., 0]
        count(unit, 1)
    return labels, stays, options


def _collapsed(normal: Normal, sums: Tensor, unit: int) -> Tensor:
    """[chain, option, time, slot]: the log predictive density of the unit's residuals, but for a constant."""
    variance = 1 / (1 / normal.spreads[..., None] + sums[..., 0] / normal.variances)
    mean = variance * ((normal.centres / normal.spreads)[..., None] + sums[..., 1] / normal.variances)
    residuals, weights = normal.residuals[..., unit, None], normal.weights[..., unit, None]
    variance = variance[:, None] + normal.variances[:, None] / weights
    return torch.where(weights > 0, ((residuals - mean[:, None]).square() / variance + variance.log()) / -2, 0)
