"""Moves on whole clusters. Each proposes, and gives its log acceptance ratio but for the values' likelihood."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpart.models.pairs import Pair, growing_blocks
from torchpart.ops.batch import count_labels
from torchpart.ops.random import Rng
from torchpart.priors.temporal import TemporalPrior


def swap_onwards(
    prior: TemporalPrior, labels: Tensor, stays: Tensor, persistence: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """At every time, offer to swap two labels from then on, and draw again who stays in those two clusters.

    That leaves every partition as it is, but changes which cluster carries on which: when one breaks in two, say,
    either part may be the one whose units stay. Returns each slot's new label [chain, time, slot], and the new `stays`.
    """
    before, now, size = labels[:, :-1], labels[:, 1:], prior.size
    earlier, counts = count_labels(before, size), count_labels(now, size)
    pair = rng.categorical(((earlier + counts).sqrt() + 0.05).log()[:, :, None].expand(-1, -1, 2, -1))
    swaps = torch.arange(size, device=labels.device).expand_as(counts).scatter(2, pair, pair.flip(2))
    both = torch.stack([now, swaps.gather(2, now)])
    touched = both[0] != both[1]

    # A unit that could stay does so with about the chance that it would have, given the others.
    share = counts.gather(2, now) / labels.shape[2]
    chance = torch.where(both == before, persistence / (persistence + (1 - persistence) * share), 0)
    kept = torch.stack([stays[:, 1:], torch.where(touched, rng.uniform(now.shape) < chance[1], stays[:, 1:])])
    odds = torch.where(kept, persistence / chance, (1 - persistence) / (1 - chance))
    logs = torch.where(touched, odds.log(), 0).sum(3)
    logs += prior.log_steps(
        torch.cat([labels[:, :1].expand(2, -1, -1, -1), both], 2).flatten(0, 1),
        torch.nn.functional.pad(kept, (0, 0, 1, 0)).flatten(0, 1),
    ).unflatten(0, (2, -1))[..., 1:]
    weights = (earlier + torch.stack([counts, counts.gather(2, swaps)])).sqrt() + 0.05
    logs += (weights / weights.sum(3, keepdim=True)).log().gather(3, pair.expand(2, -1, -1, -1)).sum(3)
    accept = rng.accept(logs[1] - logs[0])[..., None]

    renamed = [torch.arange(size, device=labels.device).expand(len(labels), -1)]
    for own in torch.where(accept, swaps, renamed[0][:, None]).unbind(1):
        renamed.append(renamed[-1].gather(1, own))
    return torch.stack(renamed, 1), torch.cat([stays[:, :1], torch.where(accept, kept[1], kept[0])], 1)


def split_merge_runs(
    prior: TemporalPrior, labels: Tensor, stays: Tensor, points: Tensor, present: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Propose to split or merge at a random time. Each unit takes along the whole run of times for which it stays.

    `points` [chain, time, unit, coordinate] guide a split, where `present` [time, unit, 1]. Returns the labels, and the
    log ratio [chain], which is NaN where there is no proposal.
    """
    chains, times, units = labels.shape
    time, run = rng.integers(times, (chains, 1, 1)).expand(-1, -1, units), (~stays).cumsum(1)
    now, run = labels.gather(1, time)[:, 0], run == run.gather(1, time)
    pair = Pair.draw(now, prior.size, rng)
    merging, member, in_second = pair.merging, pair.member, pair.in_second
    order = pair.order(rng.uniform(now.shape).mul_(torch.where(merging, in_second, member)).argmax(1), rng)
    mask = (present * (run & member[:, None])[..., None]).expand_as(points)
    x, mask = (torch.take_along_dim(own.transpose(1, 2).flatten(2), order[..., None], 1) for own in (points, mask))
    sides, log_probability = _allocate(x, mask, member.gather(1, order), in_second.gather(1, order), merging, rng)
    sides = torch.empty_like(sides).scatter_(1, order, sides)

    proposed, log_odds = pair.outcome(sides)
    log_odds += (member.sum(1).double() / sides.sum(1)).log() - log_probability
    new = torch.where(run, proposed[:, None], labels)
    before, after = prior.log_steps(torch.cat([labels, new]), stays.repeat(2, 1, 1)).sum(1).chunk(2)
    return new, after - before + torch.where(merging[:, 0], -log_odds, log_odds)


def _allocate(
    x: Tensor, mask: Tensor, member: Tensor, sides: Tensor, forced: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """Seat the units [chain, unit, column] in growing blocks, as if each column were Gaussian on each side."""
    terms = torch.stack([mask, x * mask, x * x * mask], 1)
    count, total, squares = terms.sum(2, keepdim=True).unbind(1)
    centre = total / count.clamp(min=1)
    spread = (squares - centre * total + 1e-4) / count.clamp(min=1) * (0.2 + 0.8 * rng.uniform((len(x), 1, 1)))
    sums, sizes = x.new_zeros(len(x), 3, 2, x.shape[2]), x.new_zeros(len(x), 2, 1)
    thresholds, log_odds = rng.uniform(member.shape).logit_(), x.new_zeros(member.shape)
    sides[:, :2] = torch.arange(2, device=x.device) > 0
    for block in growing_blocks(x.shape[1]):
        if block.start:
            count, total, squares = sums.unbind(1)
            mean = (total + centre / 2) / (count + 0.5)
            variance = (4 * spread + (squares - total * total / count.clamp(min=1)).clamp(min=0)) / (count + 4)
            variance = variance * (1 + 1 / (count + 0.5))
            natural = torch.stack([mean * mean / variance + variance.log(), -2 * mean / variance, 1 / variance], 1)
            logits = sizes.log() - (natural @ terms[:, :, block].mT).sum(1) / 2
            log_odds[:, block] = odds = logits.diff(dim=1)[:, 0]
            sides[:, block] = torch.where(forced, sides[:, block], thresholds[:, block] < odds)
        shares = (torch.stack([~sides[:, block], sides[:, block]], 1) & member[:, None, block]).double()
        sums += shares[:, None] @ terms[:, :, block]
        sizes += shares.sum(2, keepdim=True)
    return sides & member, (logsigmoid(torch.where(sides, log_odds, -log_odds)) * member)[:, 2:].sum(1)
