"""What the moves that split or merge one pair of clusters, unit by unit, have in common."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.ops.batch import count_labels
from torchpart.ops.random import Rng

GROWTH = 3


class Pair(NamedTuple):
    """Two slots for each row of `labels` [..., unit]. If the second is empty, the first is to be split into it."""

    labels: Tensor
    slots: int
    ordered: bool
    first: Tensor  # [..., 1]
    second: Tensor
    merging: Tensor
    in_second: Tensor  # [..., unit]
    member: Tensor
    possible: Tensor  # [...]

    @classmethod
    def draw(cls, labels: Tensor, slots: int, rng: Rng, ordered: bool = False) -> "Pair":
        """`ordered` says that the slots are places on a stick."""
        sizes = count_labels(labels, slots)
        second = rng.categorical(slot_chances(sizes, ordered))[..., None]
        first = rng.categorical((sizes > 0).double().scatter_(-1, second, 1e-300).log_())[..., None]
        member = (labels == second) | (labels == first)
        possible = ((first != second) & (sizes.gather(-1, first) > 0))[..., 0] & (member.sum(-1) > 1)
        return cls(
            labels, slots, ordered, first, second, sizes.gather(-1, second) > 0, labels == second, member, possible
        )

    def order(self, anchor: Tensor, rng: Rng) -> Tensor:
        """A random unit of the first side; the second side's `anchor` [...]; then the other members, at random."""
        keys = rng.uniform(self.labels.shape).masked_fill_(~self.member, 2).scatter_(-1, anchor[..., None], -1.0)
        others = self.member & ~self.in_second & (keys >= 0)
        return keys.scatter_(-1, rng.uniform(keys.shape).mul_(others).argmax(-1, keepdim=True), -2.0).argsort(-1)

    def outcome(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        """The proposed labels; and the log odds of choosing these slots and the first anchor, to merge over to split.

        `sides` marks the units of the second side. The odds are NaN where there is no proposal.
        """
        split, merged = torch.where(sides, self.second, self.labels), torch.where(self.member, self.first, self.labels)
        after, before = (slot_chances(count_labels(own, self.slots), self.ordered) for own in (split, merged))
        whole = self.member.sum(-1).double()
        log_odds = (after - before).gather(-1, self.second)[..., 0] + ((whole - 1) / (whole - sides.sum(-1))).log()
        return torch.where(self.merging, merged, split), log_odds.masked_fill(~self.possible, torch.nan)


def growing_blocks(units: int) -> Iterator[slice]:
    """The two anchors, and then blocks that grow geometrically, so that the loop is short however many units."""
    start = 0
    while start < units:
        yield slice(start, start := max(2, start * GROWTH))


def slot_chances(sizes: Tensor, ordered: bool) -> Tensor:
    """The log chance that each slot is the one to be emptied or filled.

    Half goes to the occupied slots, the small ones first, and half to the empty, the early ones first if `ordered`.
    """
    empty = sizes == 0
    of_empty = (0.3 if ordered else 1.0) ** empty.cumsum(-1).clamp(max=30).double() * empty
    kinds = torch.stack([sizes.reciprocal().masked_fill(empty, 0), of_empty])
    chances = (kinds / kinds.sum(-1, keepdim=True).clamp(min=1e-300)).sum(0)
    return (chances / chances.sum(-1, keepdim=True)).log()
