"""A split or a merge in all the views that are *tied*: joined to one another, and holding the same two clusters.

Where neighbouring views agree closely, a cluster that is split in one of them alone gains in that view's values only,
and pays in full for the new labels. Such splits are hardly ever accepted, and nor are their merges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.models.division import divide
from torchpart.models.multiview.blocks import Block, heads
from torchpart.models.multiview.tree import Tree
from torchpart.models.pairs import Pair, slot_chances
from torchpart.models.views import Views
from torchpart.ops.batch import count_labels, gather_rows
from torchpart.ops.random import Rng


class Proposal(NamedTuple):
    labels: Tensor  # [chain, view, unit]
    tied: Tensor  # [chain, view]
    log_ratio: Tensor  # [chain]: for acceptance, but for the labels' prior; NaN where there is no proposal
    merging: Tensor


def propose(views: Views, tree: Tree, features: list[Tensor], labels: Tensor, slots: int, rng: Rng) -> Proposal:
    """The pair is drawn in one random view. The slots are places on a stick."""
    view = rng.integers(views.count, (len(labels), 1))
    pair = Pair.draw(gather_rows(labels, view), slots, rng, ordered=True)
    tied, head = _tied(tree, labels, view, pair.member, pair.in_second)
    block = Block(views, tied)
    move = divide(
        block,
        block.gather(features)[:, None],
        pair,
        gather_rows(tree.groups(labels), head)[:, None],
        rng,
        launched=True,
    )
    sides = pair.in_second | (move.labels == pair.second)

    # Each of the other views has its own slots for the two sides, and a split draws the second among its empty ones.
    merged = torch.where(pair.member, _slot_of(labels, pair.member & ~sides), labels)
    sizes = count_labels(merged, slots)
    chances = slot_chances(sizes, ordered=True).masked_fill(sizes > 0, -torch.inf).log_softmax(2)
    second = torch.where(pair.merging, _slot_of(labels, sides), rng.categorical(chances.nan_to_num())[..., None])
    is_view = torch.arange(views.count, device=labels.device) == view
    second = torch.where(is_view[..., None], pair.second, second)
    log_chance = torch.where(tied & ~is_view, chances.gather(2, second)[..., 0], 0).sum(1)
    new = torch.where(tied[..., None], torch.where(sides & ~pair.merging, second, merged), labels)

    merging = move.merging[:, 0]
    returns = (_tied(tree, new, view, pair.member, sides & ~pair.merging)[0] == tied).all(1)
    log_ratio = move.log_ratio(block, -log_chance[:, None])[:, 0]
    return Proposal(new, tied, log_ratio.masked_fill(~returns, torch.nan), merging)


def _slot_of(labels: Tensor, units: Tensor) -> Tensor:
    """[chain, view, 1]: the label of one of the `units` [chain, 1, unit]."""
    return torch.take_along_dim(labels, units.byte().argmax(2, keepdim=True), 2)


def _tied(tree: Tree, labels: Tensor, view: Tensor, member: Tensor, in_second: Tensor) -> tuple[Tensor, Tensor]:
    """The views [chain, view] joined to `view` by those in which each side is a whole cluster; and their head."""
    first, second = (labels == _slot_of(labels, side) for side in (member & ~in_second, in_second))
    alike = ((first == (member & ~in_second)) & ((second & in_second.any(2, keepdim=True)) == in_second)).all(2)
    head = heads(tree, ~(alike & alike.index_select(1, tree.parent)))
    return head == (own := head.gather(1, view)), own
