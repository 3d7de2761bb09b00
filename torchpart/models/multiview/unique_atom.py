"""The unique-atom model's sampler.

A view either keeps its parent's partition, or `changes` to one of its own from a mixture of finite mixtures. The views
that keep one partition form a block, whose head is the highest of them. All of a block's views hold the same labels.

Given the labels, Z could turn to 0 only where two whole partitions happen to be equal. So the move proposes Z with
the labels of one side of the edge: to join, that side takes the other's labels; to part, it is allocated afresh, unit
by unit, with the atoms integrated out (Dahl and Newcomb, 2022). The ratio of parted to joined is ω / (1 - ω), times
those of the labels' prior and of the marginal likelihood, over the probability of that allocation.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.collapsed.urns.dirichlet import finite_urn
from torchpart.collapsed.views.engine import PathsOutcome
from torchpart.collapsed.views.likelihoods import UnitsGivenWeights
from torchpart.collapsed.views.unique_atom import EdgeSwitch, UniqueAtomUrn
from torchpart.models.multiview.sampler import TreeSampler
from torchpart.moves.sampler import FULL, Draws, Move, Phase, Workload
from torchpart.moves.split_merge import Items, costly_move, split_merge
from torchpart.moves.starts import view_labels
from torchpart.moves.views import Views
from torchpart.ops.batch import count_labels, fieldwise, gather_rows, one_hot, sum_rows, take
from torchpart.ops.mixture import exponentiate_
from torchpart.ops.random import Rng, choose_
from torchpart.ops.special import log_rising
from torchpart.ops.tree import Tree
from torchpart.priors.finite import Finite, FiniteMixture, active_slots
from torchpart.priors.weights import draw_probability
from torchpart.settings import Beta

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
    head = heads(tree, changes | edges)
    tried = best > 0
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
    features = [by_unit.index_select(2, order) for by_unit in features]
    labels = labels.index_select(2, order)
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


class UniqueAtomState(NamedTuple):
    labels: Tensor  # [chain, view, unit]
    filled: Tensor  # [chain, gap]
    log_likelihoods: Tensor  # [chain, unit]
    changes: Tensor  # [chain, view]: Z, which is true for the root
    omega: Tensor  # [chain]
    components: Tensor  # the fields of `Finite`, [chain, view, ...], which follow their prior but for the heads
    rate: Tensor
    concentration: Tensor

    @property
    def finite(self) -> Finite:
        """With every view of every chain as a member of the batch."""
        return fieldwise(lambda field: field.flatten(0, 1), Finite(self.components, self.rate, self.concentration))

    @property
    def stays(self) -> Tensor:
        return ~self.changes[..., None].expand_as(self.labels)


class UniqueAtomGibbs(TreeSampler[UniqueAtomState]):
    state_type = UniqueAtomState

    def __init__(self, views: Views, tree: Tree, prior: FiniteMixture, omega: float | Beta) -> None:
        super().__init__(views, tree, prior.size)
        self.prior, self.omega = prior, omega
        by_view = dict.fromkeys(("changes", "component_rate", "concentration"), tree.names)
        self.trace_axes = {"components": None, "filled": None} | by_view
        # Switching goes through the units one by one, so with many of them it waits longer for its turn.
        self.every = 2 * min(32, max(1, views.units // 16))

    def start(self, chains: int, rng: Rng) -> UniqueAtomState:
        views, nothing = self.views, torch.zeros(chains, dtype=torch.float64, device=rng.device)
        omega = draw_probability(self.omega, nothing, nothing, rng)
        changes = rng.uniform((chains, views.count)) < omega.ceil()[:, None] * (1 + omega[:, None]) / 2
        changes |= self.tree.is_root
        labels = gather_rows(view_labels(views, self.slots, chains, rng), heads(self.tree, changes))
        finite = self.by_chain(self.prior.start(chains * views.count, 1, rng))
        return UniqueAtomState(*self.starting_fields(labels), changes, omega, *finite)

    def tensor_moves(self) -> list[Move]:
        """The first two have M summed out, so it must be drawn before any other move reads it."""
        return [
            costly_move("switch_edges", self.switch_edges, self.every),
            Move("split_merge", self.split_merge, every=2, turn=1),
            Move("hyperparameters", self.draw_hyperparameters),
            Move("labels", self.draw_labels),
        ]

    def draw_hyperparameters(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        changed = state.changes.sum(1, dtype=torch.float64) - 1
        omega = draw_probability(self.omega, changed, self.views.count - 1 - changed, rng)
        counts = self.counts(state.labels, state.changes)
        finite = self.prior.update(state.finite, counts, counts.sum(2), rng)
        return state._replace(omega=omega, **self.by_chain(finite)._asdict())

    def draw_labels(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        """The weights and atoms; then each block's labels, from the product of its views' densities."""
        views, head = self.views, heads(self.tree, state.changes)
        log_weights = self.draw_weights(state.finite, state.labels, state.changes, rng)
        atoms = views.draw_atoms(state.labels, state.filled, self.slots, rng)
        densities = views.log_densities(atoms)
        logits = sum_rows(densities.flatten(2), head, views.count).view_as(densities).add_(log_weights[..., None])
        peak = exponentiate_(logits := logits.mT.contiguous())
        labels = gather_rows(choose_(logits, rng.uniform(peak.shape))[0], head)
        evidence = ((peak + logits[..., -1].log()) * state.changes[..., None]).sum(1)
        return state._replace(labels=labels, filled=views.fill(atoms, labels, rng), log_likelihoods=evidence)

    def counts(self, labels: Tensor, changes: Tensor) -> Tensor:
        """[chain × view, 1, slot], which are 0 but for the heads."""
        return (count_labels(labels, self.slots) * changes[..., None]).view(-1, 1, self.slots)

    def draw_weights(self, finite: Finite, labels: Tensor, changes: Tensor, rng: Rng) -> Tensor:
        """[chain, view, slot]"""
        counts = self.counts(labels, changes)
        active = active_slots(finite.components, counts, rng)
        return self.prior.draw(finite, counts, active, rng).view(*changes.shape, -1)

    def switch_edges(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        labels, changes = switch_edges(self.views, self.tree, self.prior, state, rng)
        return state._replace(labels=labels, changes=changes)

    def split_merge(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        """In the block of one random view of each chain."""
        head = heads(self.tree, state.changes)
        chain = torch.arange(len(state.labels), device=rng.device)
        chosen = head[chain, rng.integers(self.views.count, chain.shape)]
        block, old = Block(self.views, head == chosen[:, None]), state.labels[chain, chosen]
        features = block.gather(self.views.features(state.filled))
        points = block.gather([batch.coordinates for batch in self.views.batches])
        counts = count_labels(old, self.slots)[:, None]
        finite = take(state.finite, chain * self.views.count + chosen)
        prior = self.prior.label_prior(finite, counts.sum(2))
        items = Items.whole(block, features, points, torch.zeros_like(old), 1)
        new, _, _ = split_merge(items, old, sum_rows(features, old, self.slots), counts, prior, rng, phase.adapting)
        return state._replace(labels=torch.where(block.members[..., None], new[:, None], state.labels))

    def is_at_limit(self, state: UniqueAtomState) -> Tensor:
        return state.components >= FULL * self.slots

    def observe(self, state: UniqueAtomState) -> tuple[Draws, Tensor]:
        finite = Finite(state.components, state.rate, state.concentration[..., 0])
        traces = {"changes": state.changes.to(torch.int8), "filled": state.filled, **self.prior.traces(finite)}
        if isinstance(self.omega, Beta):
            traces["change_probability"] = state.omega
        return Draws({"units": state.labels}, traces), state.log_likelihoods

    def collapsed_step(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        moved = self.collapsed_passes(state, rng, self.views.workload(phase))
        changes, omega, finite = moved.prior.outcome()
        return UniqueAtomState(moved.labels, state.filled, moved.log_likelihoods, changes, omega, *finite)

    def collapsed_passes(self, state: UniqueAtomState, rng: Rng, workload: Workload) -> PathsOutcome:
        of_heads = finite_urn(self.prior, state.finite)
        urn = UniqueAtomUrn.of(of_heads, state.changes, state.omega, self.omega, self.views.units)
        workload = workload._replace(rearranges=False) if self.omega in (0, 1) else workload
        return self.collapse(state, urn, UnitsGivenWeights, EdgeSwitch, workload, rng)
