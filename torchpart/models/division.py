"""A split-merge proposal for one pair of clusters, by sequential allocation (Dahl and Newcomb, 2022).

A unit is known by its values and by its labels in some `neighbours`: the parent and child views. A split
starts from two units and allocates the others by all of those, with the atoms and weights integrated out. So, unlike
`split_merge`, it readily parts and joins clusters that overlap.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpart.models.pairs import Pair, growing_blocks
from torchpart.ops.random import Rng

MAX_EXACT_WIDTH = 5
"""With more features, a unit is scored by its expected log density, which is far cheaper than its predictive."""
OFFSHOOTS = 0.7
"""The share of splits in which the first side has a head start, and the second begins at a unit that fits badly."""
ROUNDS = 5
"""Of a launch."""
_PSEUDO = 0.5
"""A side's labels in the neighbouring views are predicted as if it had this many more units, like the whole pair's."""


class Likelihood(Protocol):
    """As in `Family`."""

    def log_marginal(self, statistics: Tensor) -> Tensor: ...

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]: ...


class Division(NamedTuple):
    """A proposal, for each [chain, view]."""

    labels: Tensor
    merging: Tensor
    statistics: Tensor  # [chain, view, side, feature], of the pair when split
    counts: Tensor  # [chain, view, side, neighbour, slot]: likewise, of their units' labels in the neighbours
    log_odds: Tensor  # of proposing the merge over proposing the split; NaN where there is no proposal

    def log_ratio(self, family: Likelihood, more: Tensor | float = 0.0) -> Tensor:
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

    def log_predictive(self, family: Likelihood, features: Tensor, neighbours: Tensor, pseudo: Tensor) -> Tensor:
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
    family: Likelihood,
    features: Tensor,
    chosen: Pair,
    neighbours: Tensor,
    rng: Rng,
    groups: int = 0,
    launched: bool = False,
) -> Division:
    """`features` are [chain, view, unit, feature] and `neighbours` [chain, view, neighbour, unit].

    The neighbours' labels are below `groups`, or else the pair's number of slots. A `launched` allocation starts
    from two fitted sides. It is the better at large clusters in several dimensions, and the worse at small ones.
    """
    groups = groups or chosen.slots
    merging, member, in_second = chosen.merging, chosen.member, chosen.in_second

    pair = _Sides.empty(features, neighbours, groups, 1).add(features, neighbours, member[:, :, None].double())
    offshoot = (rng.uniform(merging.shape) < (0.0 if launched else OFFSHOOTS)).double()
    pseudo = pair.counts * (_PSEUDO / pair.sizes[..., None]) + 1e-9
    misfit = (
        pair.log_predictive(family, features, neighbours, pseudo)[:, :, 0]
        .mul_(-offshoot)
        .masked_fill_(~member, -torch.inf)
    )
    lead = offshoot * rng.uniform(merging.shape) ** 3 * (torch.arange(2, device=member.device) == 0)
    start = _Sides(pair.statistics * lead[..., None], pair.counts * lead[..., None, None])

    order = chosen.order(rng.categorical(misfit.masked_fill(merging & ~in_second, -torch.inf)), rng)
    in_order = (
        torch.take_along_dim(features, order[..., None], 2),
        torch.take_along_dim(neighbours, order[:, :, None], 3),
    )
    if launched:
        start = _launch(family, pair, pseudo, *in_order, member.gather(2, order))
    sides, log_probability = _allocate(
        family, start, pseudo, *in_order, member.gather(2, order), in_second.gather(2, order), merging, rng
    )
    sides = torch.empty_like(sides).scatter_(2, order, sides)
    parts = _Sides.empty(features, neighbours, groups, 2).add(
        features, neighbours, torch.stack([member & ~sides, sides], 2).double()
    )

    new, log_odds = chosen.outcome(sides)
    log_odds += misfit.logsumexp(2) - misfit.masked_fill(~sides, -torch.inf).logsumexp(2) - log_probability
    return Division(new, merging[..., 0], *parts, log_odds)


def _launch(
    family: Likelihood, pair: _Sides, pseudo: Tensor, features: Tensor, neighbours: Tensor, member: Tensor
) -> _Sides:
    """Two sides fitted to the pair's units by EM, from the anchors, which come first. It never sees the real sides."""

    def sides(shares: Tensor) -> _Sides:
        return _Sides.empty(features, neighbours, pseudo.shape[4], 2).add(
            features, neighbours, shares * member[:, :, None]
        )

    anchors = torch.eye(2, member.shape[2], dtype=features.dtype, device=features.device)
    found = sides(anchors + 3 / pair.sizes)
    for sharpness in (50, *[1] * (ROUNDS - 1)):  # the sides start much alike, so the first cut is a hard one
        found = sides((sharpness * found.log_predictive(family, features, neighbours, pseudo)).softmax(2))
    return found


def _allocate(
    family: Likelihood,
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
    for block in growing_blocks(member.shape[2]):
        own = (features[:, :, block], neighbours[..., block])
        if block.start:
            log_odds[..., block] = odds = sums.log_predictive(family, *own, pseudo).diff(dim=2)[:, :, 0]
            sides[..., block] = torch.where(forced, sides[..., block], thresholds[..., block] < odds)
        sums.add(*own, (torch.stack([~sides[..., block], sides[..., block]], 2) & member[:, :, None, block]).double())
    return sides & member, (logsigmoid(torch.where(sides, log_odds, -log_odds)) * member)[..., 2:].sum(2)
