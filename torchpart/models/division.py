"""A split-merge proposal for one pair of clusters, by sequential allocation (Dahl and Newcomb, 2022).

A unit is known by its values and by its labels in some `neighbours`: its group, or the parent and child views. A split
starts from two units and allocates the others by all of those, with the atoms and weights integrated out. So, unlike
`split_merge`, it readily parts and joins clusters that overlap. It takes the units in blocks that grow geometrically,
so the loop is short however many there are.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpart.kernels.base import Family
from torchpart.models.split_merge import slot_chances
from torchpart.ops.batch import count_labels
from torchpart.ops.random import Rng

GROWTH = 3
MAX_EXACT_WIDTH = 5
"""With more features, a unit is scored by its expected log density, which is far cheaper than its predictive."""
OFFSHOOTS = 0.7
"""The share of splits in which the first side has a head start, and the second begins at a unit that fits badly."""
_PSEUDO = 0.5
"""A side's labels in the neighbouring views are predicted as if it had this many more units, like the whole pair's."""


class Division(NamedTuple):
    """A proposal, for each [chain, view]."""

    labels: Tensor
    merging: Tensor
    statistics: Tensor  # [chain, view, side, feature], of the pair when split
    counts: Tensor  # [chain, view, side, neighbour, slot]: likewise, of their units' labels in the neighbours
    log_odds: Tensor  # of proposing the merge over proposing the split; NaN where there is no proposal

    def log_ratio(self, family: Family, more: Tensor | float = 0.0) -> Tensor:
        """For acceptance, but for the labels' prior. `more` is any further log odds of the split against the merge."""
        fit = family.log_marginal(torch.cat([self.statistics, self.statistics.sum(2, keepdim=True)], 2))
        return (fit[..., 0] + fit[..., 1] - fit[..., 2] + self.log_odds + more) * (1 - 2 * self.merging)


class _Sides(NamedTuple):
    statistics: Tensor
    counts: Tensor

    @classmethod
    def empty(cls, features: Tensor, neighbours: Tensor, slots: int, sides: int) -> "_Sides":
        size = (*features.shape[:2], sides)
        return cls(features.new_zeros(*size, features.shape[3]), features.new_zeros(*size, neighbours.shape[2], slots))

    @property
    def sizes(self) -> Tensor:
        return self.counts[:, :, :, 0].sum(3, keepdim=True)

    def add(self, features: Tensor, neighbours: Tensor, shares: Tensor) -> "_Sides":
        """In place. `shares` are [chain, view, side, unit]."""
        index, ones = torch.broadcast_tensors(neighbours[:, :, None], shares[:, :, :, None])
        self.statistics.add_(shares @ features)
        self.counts.scatter_add_(4, index, ones)
        return self

    def log_predictive(self, family: Family, features: Tensor, neighbours: Tensor, pseudo: Tensor) -> Tensor:
        """[chain, view, side, unit]: the side's size times the density of the unit's values and other labels."""
        sides, kinds = self.counts.shape[2:4]
        if features.shape[3] > MAX_EXACT_WIDTH:
            of_values = family.expectations(self.statistics)[0] @ features.mT
        else:
            joined = self.statistics[:, :, :, None] + torch.nn.functional.pad(features, (0, 0, 1, 0))[:, :, None]
            marginals = family.log_marginal(joined.flatten(2, 3)).unflatten(2, (sides, -1))
            of_values = marginals[..., 1:] - marginals[..., :1]
        of_labels = (self.counts + pseudo).log_().gather(4, neighbours[:, :, None].expand(-1, -1, sides, -1, -1)).sum(3)
        return of_values + of_labels - (kinds - 1) * (self.sizes + _PSEUDO).log()


def divide(
    family: Family,
    features: Tensor,
    labels: Tensor,
    neighbours: Tensor,
    slots: int,
    rng: Rng,
    groups: int = 0,
    ordered: bool = True,
) -> Division:
    """`labels` are [chain, view, unit], `features` [..., unit, feature] and `neighbours` [..., neighbour, unit].

    The neighbours' labels are below `groups`, or else `slots`. `ordered` says that the slots are places on a stick.
    """
    sizes, groups, chances_of = count_labels(labels, slots), groups or slots, partial(slot_chances, ordered=ordered)
    second = rng.categorical(chances_of(sizes))[..., None]
    first = rng.categorical((sizes > 0).double().scatter_(2, second, 1e-300).log_())[..., None]
    merging, in_second = sizes.gather(2, second) > 0, labels == second
    member = in_second | (labels == first)

    pair = _Sides.empty(features, neighbours, groups, 1).add(features, neighbours, member[:, :, None].double())
    offshoot = (rng.uniform(second.shape) < OFFSHOOTS).double()
    pseudo = pair.counts * (_PSEUDO / pair.sizes[..., None]) + 1e-9
    misfit = (
        pair.log_predictive(family, features, neighbours, pseudo)[:, :, 0]
        .mul_(-offshoot)
        .masked_fill_(~member, -torch.inf)
    )
    lead = offshoot * rng.uniform(second.shape) ** 3 * (torch.arange(2, device=labels.device) == 0)
    start = _Sides(pair.statistics * lead[..., None], pair.counts * lead[..., None, None])

    # The two anchors come first, then the pair's other units in a random order.
    keys = rng.uniform(labels.shape).masked_fill_(~member, 2)
    keys.scatter_(2, rng.categorical(misfit.masked_fill(merging & ~in_second, -torch.inf))[..., None], -1.0)
    keys.scatter_(2, rng.uniform(labels.shape).mul_(member & ~in_second & (keys >= 0)).argmax(2, keepdim=True), -2.0)
    order = keys.argsort(2)
    in_order = (
        torch.take_along_dim(features, order[..., None], 2),
        torch.take_along_dim(neighbours, order[:, :, None], 3),
    )
    sides, log_probability = _allocate(
        family, start, pseudo, *in_order, member.gather(2, order), in_second.gather(2, order), merging, rng
    )
    sides = torch.empty_like(sides).scatter_(2, order, sides)
    split, merged = torch.where(sides, second, labels), torch.where(member, first, labels)
    parts = _Sides.empty(features, neighbours, groups, 2).add(
        features, neighbours, torch.stack([member & ~sides, sides], 2).double()
    )

    # The chances of choosing this pair and these anchors, from each of the two states.
    chances = chances_of(count_labels(split, slots)) - chances_of(count_labels(merged, slots))
    log_odds = chances.gather(2, second)[..., 0] + ((pair.sizes[:, :, 0, 0] - 1) / parts.sizes[:, :, 0, 0]).log()
    log_odds += misfit.logsumexp(2) - misfit.masked_fill(~sides, -torch.inf).logsumexp(2) - log_probability
    possible = (first != second) & (sizes.gather(2, first) > 0) & (pair.sizes[:, :, 0] > 1)
    return Division(
        torch.where(merging, merged, split), merging[..., 0], *parts, log_odds.masked_fill(~possible[..., 0], torch.nan)
    )


def _allocate(
    family: Family,
    sums: _Sides,
    pseudo: Tensor,
    features: Tensor,
    neighbours: Tensor,
    member: Tensor,
    sides: Tensor,
    forced: Tensor,
    rng: Rng,
) -> tuple[Tensor, Tensor]:
    """Whether each unit takes the second side (as in `sides`, where `forced`), and the log probability of that."""
    thresholds, log_odds = rng.uniform(member.shape).logit_(), features.new_zeros(member.shape)
    sides[..., :2] = torch.arange(2, device=sides.device) > 0
    start = 0
    while start < member.shape[2]:
        block = slice(start, start := max(2, start * GROWTH))
        own = (features[:, :, block], neighbours[..., block])
        if block.start:
            log_odds[..., block] = odds = sums.log_predictive(family, *own, pseudo).diff(dim=2)[:, :, 0]
            sides[..., block] = torch.where(forced, sides[..., block], thresholds[..., block] < odds)
        sums.add(*own, (torch.stack([~sides[..., block], sides[..., block]], 2) & member[:, :, None, block]).double())
    return sides & member, (logsigmoid(torch.where(sides, log_odds, -log_odds)) * member)[..., 2:].sum(2)
