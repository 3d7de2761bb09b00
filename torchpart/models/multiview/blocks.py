"""The unique-atom model's blocks of views, and the move that parts or joins two of them.

Given the labels, Z could turn to 0 only where two whole partitions happen to be equal. So the move proposes Z with
the labels of one side of the edge: to join, that side takes the other's labels; to part, it is allocated afresh, unit
by unit, with the atoms integrated out (Dahl and Newcomb, 2022). The ratio of parted to joined is ω / (1 - ω), times
those of the labels' prior and of the marginal likelihood, over the probability of that allocation.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.moves.tree import Tree
from torchpart.moves.views import Views
from torchpart.ops.batch import count_labels, gather_rows, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.ops.special import log_rising
from torchpart.priors.finite import FiniteMixture

NAMED_SHARE = 0.3
"""Of the edges, about so many are candidates in one move, and always at least one."""


def heads(tree: Tree, cut: Tensor) -> Tensor:
    """[chain, view]: the nearest view at or above each whose edge to its parent is `cut`."""
    head = torch.where(cut, torch.arange(cut.shape[1], device=cut.device), tree.parent)
    for _ in range(len(tree.levels).bit_length()):
        head = head.gather(1, head)
    return head


class Block(NamedTuple):
    """Some views as one conjugate likelihood. Its features are those of all views side by side, 0 for the others."""

    views: Views
    members: Tensor  # [chain, view]

    def gather(self, by_batch: list[Tensor]) -> Tensor:
        """From each batch's [chain, view, item, column] to [chain, item, column]."""
        masks = (self.members[:, batch.index, None, None] for batch in self.views.batches)
        pairs = zip(by_batch, masks, strict=True)
        return torch.cat([(table * mask).transpose(1, 2).flatten(2) for table, mask in pairs], 2)

    def _scatter(self, statistics: Tensor) -> list[Tensor]:
        batches = self.views.batches
        parts = statistics.split([len(batch.members) * batch.width for batch in batches], 2)
        return [part.unflatten(2, (-1, batches[at].width)).transpose(1, 2) for at, part in enumerate(parts)]

    def log_marginal(self, statistics: Tensor) -> Tensor:
        """Of `statistics` [chain, ..., feature]."""
        return _log_marginals(self.views, self._scatter(statistics.flatten(1, -2))).sum(1).view(statistics.shape[:-1])

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        pairs = zip(self.views.batches, self._scatter(statistics), strict=True)
        return self.gather([batch.family.draw(sums, rng) for batch, sums in pairs])


def switch_edges(views: Views, tree: Tree, prior: FiniteMixture, state: Any, rng: Rng) -> tuple[Tensor, Tensor]:
    """New `labels` and `changes`. A quantity [chain, view] of one proposal is kept at the lower view of its edge."""
    labels, changes, omega, finite = state.labels, state.changes, state.omega, state.finite
    features = views.features(state.filled)
    edges, edge, above, below = _choose_edges(tree, changes, rng)
    top = heads(tree, changes).index_select(1, tree.parent)  # the head of the block above each edge
    redraws_below = rng.uniform(changes.shape) < 0.5
    moving = torch.where(redraws_below.gather(1, edge), below, above)
    upper = labels.index_select(1, tree.parent)
    separate = torch.where(redraws_below[..., None], labels, upper)
    shared = torch.where(redraws_below[..., None], upper, labels)
    gamma = finite.concentration.view(*changes.shape, 1)
    separate, log_proposal = _allocate(views, features, moving, edge, separate, changes, gamma, prior.size, rng)

    def log_likelihood(labels: Tensor) -> Tensor:
        pairs = zip(views.batches, features, strict=True)
        sums = [batch.statistics(each, gather_rows(labels, edge), prior.size) for batch, each in pairs]
        return sum_rows(_log_marginals(views, sums) * moving[..., None], edge, views.count).sum(2)

    log_v = prior.log_label_weights(finite, omega.new_full((1,), views.units), whole=True).unflatten(0, changes.shape)

    def log_prior(labels: Tensor, of_top: bool) -> Tensor:
        counts = count_labels(labels, prior.size)
        weights, shape = (gather_rows(each, top) if of_top else each for each in (log_v, gamma))
        return weights.gather(2, counts.count_nonzero(2)[..., None])[..., 0] + log_rising(shape, counts).sum(2)

    if_above = log_prior(separate, True) + log_prior(shared, False) - log_prior(shared, True)
    parted = torch.where(redraws_below, log_prior(separate, False), if_above)
    log_ratio = omega.logit()[:, None] + parted + log_likelihood(separate) - log_likelihood(shared) - log_proposal
    accept = edges & rng.accept(torch.where(changes, -log_ratio, log_ratio))
    new = gather_rows(torch.where(changes[..., None], shared, separate), edge)
    return torch.where((moving & accept.gather(1, edge))[..., None], new, labels), changes ^ accept


def _choose_edges(tree: Tree, changes: Tensor, rng: Rng) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Which edges to try; and for each view, the edge that it is near, and whether it is in the block above or below.

    Some edges are named at random. Those and the unchanged edges join the views into regions, and one named edge is
    tried in each. So no two proposals share a view, and the regions are the same before and after.
    """
    keys = rng.uniform(changes.shape).masked_fill(tree.is_root, -1)
    named = ~tree.is_root & (keys >= keys.amax(1, keepdim=True).clamp(max=1 - NAMED_SHARE))
    region = heads(tree, changes & ~named)
    best = torch.zeros_like(keys).scatter_reduce_(1, region, keys * named, "amax").gather(1, region)
    edges = named & (keys == best)
    view = torch.arange(changes.shape[1], device=changes.device)
    edge = torch.zeros_like(region).scatter_add_(1, region, view * edges).gather(1, region)
    head, tried = heads(tree, changes | edges), best > 0
    return edges, edge, tried & (head == head.gather(1, tree.parent[edge])), tried & (head == edge)


def _allocate(
    views: Views,
    features: list[Tensor],
    moving: Tensor,
    edge: Tensor,
    labels: Tensor,
    forced: Tensor,
    gamma: Tensor,
    slots: int,
    rng: Rng,
) -> tuple[Tensor, Tensor]:
    """Each proposal's labels, which are `labels` where `forced`, and the log probability of allocating them so."""
    order = rng.uniform((views.units,)).argsort()
    features, labels = [by_unit.index_select(2, order) for by_unit in features], labels.index_select(2, order)
    sums = [by_unit.new_zeros(*by_unit.shape[:2], slots, by_unit.shape[3]) for by_unit in features]
    sizes, marginals = gamma.new_zeros(*edge.shape, slots), gamma.new_zeros(*edge.shape, slots)
    log_probability = torch.zeros_like(gamma)
    for unit in range(views.units):
        rows = [by_unit[:, :, unit, None] for by_unit in features]
        joined = _log_marginals(views, [by_slot + row for by_slot, row in zip(sums, rows, strict=True)])
        empty = sizes == 0
        weights = torch.where(empty, 0.5 / empty.sum(2, keepdim=True), sizes + gamma)
        logits = (sum_rows((joined - marginals) * moving[..., None], edge, views.count) + weights.log()).log_softmax(2)
        labels[..., unit] = slot = torch.where(forced, labels[..., unit], rng.categorical(logits))
        log_probability += logits.gather(2, slot[..., None])
        sizes += (chosen := one_hot(slot, slots))
        chosen = gather_rows(chosen, edge)
        marginals = torch.where(chosen > 0, joined, marginals)
        for batch, by_slot, row in zip(views.batches, sums, rows, strict=True):
            by_slot.addcmul_(chosen[:, batch.index, :, None], row)
    return labels.index_select(2, order.argsort()), log_probability[..., 0]


def _log_marginals(views: Views, sums: list[Tensor]) -> Tensor:
    """[chain, view, slot]"""
    return views.join([batch.family.log_marginal(by_slot) for batch, by_slot in zip(views.batches, sums, strict=True)])
