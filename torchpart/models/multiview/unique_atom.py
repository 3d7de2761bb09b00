"""The unique-atom model's sampler.

A view either keeps its parent's partition, or `changes` to one of its own from a mixture of finite mixtures. The views
that keep one partition form a block, whose head is the highest of them. All of a block's views hold the same labels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.collapsed.transitions.unique_atom import UniqueAtomUrn
from torchpart.collapsed.urns.dirichlet import finite_urn
from torchpart.collapsed.views.edge_switch import EdgeSwitch
from torchpart.collapsed.views.engine import PathsOutcome
from torchpart.collapsed.views.points import UnitsGivenWeights
from torchpart.models.multiview.blocks import Block, heads, switch_edges
from torchpart.models.multiview.sampler import TreeSampler
from torchpart.moves.sampler import FULL, Draws, Effort, Move, Phase
from torchpart.moves.split_merge import Items, costly_move, split_merge
from torchpart.moves.starts import view_labels
from torchpart.moves.tree import Tree
from torchpart.moves.views import Views
from torchpart.ops.batch import count_labels, fieldwise, gather_rows, sum_rows, take
from torchpart.ops.mixture import exponentiate_
from torchpart.ops.random import Rng, choose_
from torchpart.priors.finite import Finite, FiniteMixture
from torchpart.priors.weights import draw_probability
from torchpart.settings import Beta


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
        return self.prior.draw(finite, counts, self.prior.active(finite, counts, rng), rng).view(*changes.shape, -1)

    def switch_edges(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        labels, changes = switch_edges(self.views, self.tree, self.prior, state, rng)
        return state._replace(labels=labels, changes=changes)

    def split_merge(self, state: UniqueAtomState, rng: Rng, phase: Phase) -> UniqueAtomState:
        """In the block of one random view of each chain."""
        head, chain = heads(self.tree, state.changes), torch.arange(len(state.labels), device=rng.device)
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
        moved = self.collapsed_passes(state, rng, self.views.effort(phase))
        changes, omega, finite = moved.prior.outcome()
        return UniqueAtomState(moved.labels, state.filled, moved.log_likelihoods, changes, omega, *finite)

    def collapsed_passes(self, state: UniqueAtomState, rng: Rng, effort: Effort) -> PathsOutcome:
        urn = UniqueAtomUrn.of(
            finite_urn(self.prior, state.finite), state.changes, state.omega, self.omega, self.views.units
        )
        effort = effort._replace(rearranges=False) if self.omega in (0, 1) else effort
        return self.collapse(state, urn, UnitsGivenWeights, EdgeSwitch, effort, rng)
