"""The tensor engine's moves on a unit's whole path, and on whole clusters. The likelihood is left to the sampler.

The transitions are those of `collapsed/transitions/temporal.py`. This is what a GPU runs. A loop over the units is slow
in tensor code, so on a CPU the tensor engine borrows the collapsed engine's.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.kernels.family import Family
from torchpart.moves.split_merge import Items, split_merge
from torchpart.moves.tree import Tree, draw_labels
from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.labels import restaurant_prior
from torchpart.priors.temporal import MOST_LOG_SIMILARITY, TemporalPrior

EMPTY_WEIGHT = 0.05
"""A label is chosen for a swap in proportion to the root of its size plus this, so that an empty one can be."""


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
            logits = logits + of_all[:, None]
            q = q * of_stayers.clamp(min=-MOST_LOG_SIMILARITY).exp()
        moving = (1 - alpha[:, :, unit, None]) * p
        staying = alpha[:, :, unit, None] * p / q
        transitions = moving[:, :, None] + staying.diag_embed()
        # The options are drawn side by side, as if they were units.
        shared = uniforms[:, unit, :, :1].expand(-1, -1, logits.shape[1])
        drawn, evidence = draw_labels(chain, logits.movedim(1, 3), transitions, shared)
        if isinstance(likelihood, Normal) and logits.shape[1] > 1:
            options[:, unit] = evidence[:, 1] - evidence[:, 0] > likelihood.margins[:, unit]
        path = torch.take_along_dim(drawn, options[:, unit, None, None], 2)
        of_moving = moving.gather(2, path)
        of_staying = staying.gather(2, path) * (path == path.roll(1, 1))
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


def swap_onwards(
    prior: TemporalPrior, labels: Tensor, stays: Tensor, persistence: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """At every time, offer to swap two labels from then on, and draw again who stays in those two clusters.

    That leaves every partition as it is, but changes which cluster carries on which: when one breaks in two, say,
    either part may be the one whose units stay. The ratio is that of the prior at that time, over those of choosing the
    pair and of drawing who stays. Returns each slot's new label [chain, time, slot], and the new `stays`.
    """
    before, now, size = labels[:, :-1], labels[:, 1:], prior.size
    earlier, counts = count_labels(before, size), count_labels(now, size)
    pair = rng.categorical(((earlier + counts).sqrt() + EMPTY_WEIGHT).log()[:, :, None].expand(-1, -1, 2, -1))
    swaps = torch.arange(size, device=labels.device).expand_as(counts).scatter(2, pair, pair.flip(2))
    both = torch.stack([now, swaps.gather(2, now)])
    touched = both[0] != both[1]

    # A unit that could stay does so with about the chance that it would have, given the others.
    share = counts.gather(2, now) / labels.shape[2]
    chance = torch.where(both == before, persistence / (persistence + (1 - persistence) * share), 0)
    kept = torch.stack([stays[:, 1:], torch.where(touched, rng.uniform(now.shape) < chance[1], stays[:, 1:])])
    odds = torch.where(kept, persistence / chance, (1 - persistence) / (1 - chance))
    logs = torch.where(touched, odds.log(), 0).sum(3)
    whole = torch.cat([labels[:, :1].expand(2, -1, -1, -1), both], 2).flatten(0, 1)
    logs += prior.log_steps(whole, pad(kept, (0, 0, 1, 0)).flatten(0, 1)).unflatten(0, (2, -1))[..., 1:]
    weights = (earlier + torch.stack([counts, counts.gather(2, swaps)])).sqrt() + EMPTY_WEIGHT
    logs += (weights / weights.sum(3, keepdim=True)).log().gather(3, pair.expand(2, -1, -1, -1)).sum(3)
    accept = rng.accept(logs[1] - logs[0])[..., None]

    renamed = [torch.arange(size, device=labels.device).expand(len(labels), -1)]
    for swap in torch.where(accept, swaps, renamed[0][:, None]).unbind(1):
        renamed.append(renamed[-1].gather(1, swap))
    return torch.stack(renamed, 1), torch.cat([stays[:, :1], torch.where(accept, kept[1], kept[0])], 1)


class _AtEachTime(NamedTuple):
    """The likelihood of a unit's features at all times, side by side."""

    family: Family
    times: int

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self.family.log_marginal(statistics.unflatten(-1, (self.times, -1))).sum(-1)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return self.family.draw(statistics.unflatten(-1, (self.times, -1)), rng).flatten(-2)


def split_merge_runs(
    prior: TemporalPrior, labels: Tensor, stays: Tensor, family: Family, features: Tensor, points: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Propose splits and merges at a random time. Each unit takes along the whole run of times for which it stays.

    The proposal is the shared move on a surrogate posterior: a plain Chinese restaurant process, and this `family` on
    the `features` [chain, time, unit, feature] of the units' runs. Returns the labels, and the log ratio [chain].
    """
    (chains, times, units), size = labels.shape, prior.size
    time = rng.integers(times, (chains, 1, 1)).expand(-1, -1, units)
    run = (~stays).cumsum(1)
    now = labels.gather(1, time)[:, 0]
    run = run == run.gather(1, time)
    features, points = ((tensor * run[..., None]).transpose(1, 2).flatten(2) for tensor in (features, points))
    likelihood = _AtEachTime(family, times)
    restaurant = restaurant_prior(math.log(prior.concentration), size)
    items = Items.whole(likelihood, features, points, torch.zeros_like(now), 1)
    statistics = sum_rows(features, now, size)
    counts = count_labels(now, size)[:, None]
    proposed, new_statistics, new_counts = split_merge(items, now, statistics, counts, restaurant, rng)

    new = torch.where(run, proposed[:, None], labels)
    surrogate = likelihood.log_marginal(torch.cat([statistics, new_statistics])).sum(1)
    surrogate += restaurant.log_density(torch.cat([counts, new_counts]))
    before, after = (prior.log_steps(torch.cat([labels, new]), stays.repeat(2, 1, 1)).sum(1) - surrogate).chunk(2)
    return new, after - before
