"""The t-HDP's sampler. In each view, the parent's clusters are the groups of an HDP; the root has one group."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.grouped.hdp import random_concentrations
from torchpart.models.multiview import ties
from torchpart.models.multiview.messages import draw_labels
from torchpart.models.multiview.teams import form_teams
from torchpart.models.multiview.tree import Tree
from torchpart.models.split_merge import is_due
from torchpart.models.starts import view_labels
from torchpart.models.views import Views
from torchpart.ops.batch import count_labels, fieldwise
from torchpart.ops.random import Rng
from torchpart.ops.special import log_rising
from torchpart.priors.hdp import Hdp, Top

FEE = 40.0
"""At the start of warm-up a cluster costs this much log probability: the starts' surplus ones are slow to go."""
FEW_VIEWS = 4
"""With more, fewer clusters are tied, and the move for those comes once in four sweeps."""


class Chain(NamedTuple):
    labels: Tensor  # [chain, view, unit]
    filled: Tensor  # [chain, gap]
    log_likelihoods: Tensor  # [chain, unit]
    log_weights: Tensor  # the fields of `Top`, [chain, view, ...]
    top_concentration: Tensor
    concentration: Tensor

    @property
    def top(self) -> Top:
        """With every view of every chain as a member of the batch."""
        return fieldwise(lambda field: field.flatten(0, 1), Top(*self[-3:]))


class TelescopicGibbs(Sampler[Chain]):
    state_type = Chain

    def __init__(self, views: Views, tree: Tree, hdp: Hdp) -> None:
        self.views, self.tree, self.hdp, self.slots = views, tree, hdp, hdp.sticks.size
        self.chain_bytes = views.chain_bytes(self.slots)
        self.trace_axes = {
            "concentration": tree.names,
            "top_concentration": tree.names,
            "top_log_weights": None,
            "filled": None,
        }
        self.compiled = views.device.type == "cpu"
        self.teams = form_teams(views, tree)

    def start(self, chains: int, rng: Rng) -> Chain:
        labels, top = (
            view_labels(self.views, self.slots, chains, rng),
            self.hdp.start(chains * self.views.count, 1, rng),
        )
        evidence = torch.zeros_like(labels[:, 0], dtype=torch.float64)
        return Chain(labels, self.views.start(chains), evidence, *self._by_chain(top))

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        state = self.split_merge(state, rng, phase.sweep % 2, phase.heat)
        if self.views.count <= FEW_VIEWS or is_due(phase, every=4):
            state = self.split_merge_tied(state, rng, phase.heat)
        top, order = self.hdp.update(state.top, self.counts(state.labels), self.views.units, rng, phase.sweep)
        labels = order.argsort(1).unflatten(0, (-1, self.views.count)).gather(2, state.labels)
        log_weights = self.draw_weights(top, labels, rng)
        atoms = self.views.draw_atoms(labels, state.filled, self.slots, rng)
        inputs = (self.views.log_densities(atoms), log_weights, rng.uniform(labels.shape))
        labels, evidence = draw_labels(self.tree, *inputs, self.compiled)
        return Chain(labels, self.views.fill(atoms, labels, rng), evidence, *self._by_chain(top))

    def counts(self, labels: Tensor) -> Tensor:
        """[chain × view, parent's slot, slot]"""
        return self.tree.cells(labels, self.slots).flatten(0, 1)

    def draw_weights(self, top: Top, labels: Tensor, rng: Rng) -> Tensor:
        return self.hdp.draw(top, self.counts(labels), rng).unflatten(0, (len(labels), -1))

    def split_merge(self, state: Chain, rng: Rng, parity: int, heat: float = 0.0) -> Chain:
        """In the views at even or odd depths. The top weights are proposed with the labels."""
        features, groups, labels = self.views.features(state.filled), self.tree.groups(state.labels), state.labels
        shapes, log_weights = state.top.shapes.view_as(state.log_weights), state.log_weights
        for team in self.teams[parity]:
            old, above = labels[:, team.views], groups[:, team.views]
            move = team.propose(features, labels, groups, self.slots, rng)

            # A cluster explains its units' values, and also their labels in each child.
            prior = shapes[:, team.children][:, :, None]
            counts = torch.cat([move.counts, move.counts.sum(2, keepdim=True)], 2)[:, :, :, 1:]
            after, before = (own.lgamma().sum(4) - own.sum(4).lgamma() for own in (counts + prior, prior))
            fit = ((after - before) * team.has_children).sum(3)
            log_ratio = move.log_ratio(team.family, fit[..., 0] + fit[..., 1] - fit[..., 2] - heat * FEE)

            top = Top(*(field[:, team.views].flatten(0, 1) for field in state[-3:]))
            proposed, near, error = self.hdp.propose(top, self._cells(above, old), self._cells(above, move.labels), rng)
            accept = rng.accept(log_ratio + (near + error).view_as(log_ratio))[..., None]
            labels = labels.index_copy(1, team.views, torch.where(accept, move.labels, old))
            kept = torch.where(accept.flatten(0, 1), proposed.log_weights, top.log_weights)
            log_weights = log_weights.index_copy(1, team.views, kept.view(*accept.shape[:2], -1))
        return state._replace(labels=labels, log_weights=log_weights)

    def split_merge_tied(self, state: Chain, rng: Rng, heat: float = 0.0) -> Chain:
        """The top weights are proposed too, in the tied views and in their children."""
        move = ties.propose(self.views, self.tree, self.views.features(state.filled), state.labels, self.slots, rng)
        old, new = self.counts(state.labels), self.counts(move.labels)
        proposed, near, error = self.hdp.propose(state.top, old, new, rng)
        before, after = (log_rising(state.top.concentration, own.sum(2)).sum(1) for own in (old, new))
        touched = move.tied | move.tied.index_select(1, self.tree.parent)
        of_prior = torch.where(touched, (near + error + before - after).view_as(touched), 0).sum(1)
        accept = rng.accept(move.log_ratio + of_prior - heat * FEE * (1 - 2 * move.merging))[:, None, None]
        log_weights = proposed.log_weights.view_as(state.log_weights)
        return state._replace(
            labels=torch.where(accept, move.labels, state.labels),
            log_weights=torch.where(accept & touched[..., None], log_weights, state.log_weights),
        )

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = random_concentrations(self.hdp, state.top_concentration, state.concentration[..., 0])
        traces |= {"top_log_weights": state.log_weights.float(), "filled": state.filled}
        return Draws({"units": state.labels}, traces), state.log_likelihoods

    def _cells(self, groups: Tensor, labels: Tensor) -> Tensor:
        return count_labels(groups * self.slots + labels, self.slots**2).view(-1, self.slots, self.slots)

    def _by_chain(self, top: Top) -> Top:
        return fieldwise(lambda field: field.unflatten(0, (-1, self.views.count)), top)
