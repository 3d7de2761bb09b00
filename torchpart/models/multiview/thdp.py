"""The t-HDP's sampler. In each view, the parent's clusters are the groups of an HDP; the root has one group."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.kernels.base import Family, stacked
from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.grouped.hdp import random_concentrations
from torchpart.models.multiview.messages import draw_labels
from torchpart.models.multiview.tree import Tree
from torchpart.models.split_merge import Items, is_due, split_merge
from torchpart.models.starts import view_labels
from torchpart.models.views import Views
from torchpart.ops.batch import count_labels, fieldwise, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.hdp import Hdp, Top
from torchpart.priors.labels import LabelPrior, dirichlet_terms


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


class _Team(NamedTuple):
    """Views that can split and merge at once: none is another's parent, and all have the same kind of features."""

    batch: int
    places: Tensor  # in the batch
    views: Tensor
    children: Tensor  # [view, child]
    family: Family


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
        self.teams: tuple[list[_Team], list[_Team]] = ([], [])  # at even depths, and at odd
        depths = {view: depth for depth, level in enumerate(tree.levels) for view in level}
        for at, batch in enumerate(views.batches):
            alike: dict[tuple[int, int], list[int]] = {}
            for place, view in enumerate(batch.members):
                alike.setdefault((depths[view] % 2, len(tree.children[view])), []).append(place)
            for (parity, _), own in alike.items():
                places = torch.tensor(own, device=views.device)
                children = places.new_tensor([tree.children[batch.members[place]] for place in own])
                team = _Team(at, places, batch.index[places], children, stacked(batch.families, places))
                self.teams[parity].append(team)

    def start(self, chains: int, rng: Rng) -> Chain:
        labels, top = (
            view_labels(self.views, self.slots, chains, rng),
            self.hdp.start(chains * self.views.count, 1, rng),
        )
        evidence = torch.zeros_like(labels[:, 0], dtype=torch.float64)
        return Chain(labels, self.views.start(chains), evidence, *self._by_chain(top))

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        for parity in (0, 1):
            if is_due(phase, turn=2 * parity):
                state = self.split_merge(state, rng, parity, phase.settling)
        top, order = self.hdp.update(state.top, self.counts(state.labels), self.views.units, rng, phase.sweep % 2)
        labels = order.unflatten(0, (-1, self.views.count)).gather(2, state.labels)
        log_weights = self.draw_weights(top, labels, rng)
        atoms = self.views.draw_atoms(labels, state.filled, self.slots, rng)
        inputs = (self.views.log_densities(atoms), log_weights, rng.uniform(labels.shape))
        labels, evidence = draw_labels(self.tree, *inputs, self.compiled)
        return Chain(labels, self.views.fill(atoms, labels, rng), evidence, *self._by_chain(top))

    def counts(self, labels: Tensor) -> Tensor:
        """[chain × view, parent's slot, slot]"""
        cells = count_labels(self._groups(labels) * self.slots + labels, self.slots**2)
        return cells.view(-1, self.slots, self.slots)

    def draw_weights(self, top: Top, labels: Tensor, rng: Rng) -> Tensor:
        return self.hdp.draw(top, self.counts(labels), rng).unflatten(0, (len(labels), -1))

    def split_merge(self, state: Chain, rng: Rng, parity: int, eager: bool = False) -> Chain:
        """In the views at even or odd depths, with the top weights held fixed and all others integrated out."""
        chains, labels, features = len(state.labels), state.labels, self.views.features(state.filled)
        groups, counts = self._groups(labels), self.counts(labels).unflatten(0, (chains, -1))
        shapes = state.top.shapes.unflatten(0, (chains, -1))
        for team in self.teams[parity]:
            below = labels[:, team.children]  # [chain, view, child, unit]
            indicators = one_hot(below.mT, self.slots).flatten(3)
            own = torch.cat([features[team.batch][:, team.places], indicators], 3).flatten(0, 1)
            # A random number for each of the children's clusters lets a cut follow them as well as the values.
            marks = rng.normal((*below.shape[:3], self.slots)) * rng.uniform((*below.shape[:2], 1, 1)) ** 2
            points = self.views.batches[team.batch].coordinates[team.places].expand(chains, -1, -1, -1)
            points = torch.cat([points, marks.gather(3, below).mT], 3).flatten(0, 1)
            likelihood = _WithChildren(team.family, shapes[:, :, 0][:, team.children])
            items = Items.whole(likelihood, own, points, groups[:, team.views].flatten(0, 1), self.slots)
            old, prior = labels[:, team.views].flatten(0, 1), dirichlet_terms(shapes[:, team.views].flatten(0, 1))
            sums = (sum_rows(own, old, self.slots), counts[:, team.views].flatten(0, 1))
            new, _, _ = split_merge(items, old, *sums, LabelPrior(prior), rng, eager)
            labels = labels.index_copy(1, team.views, new.unflatten(0, (chains, -1)))
        return state._replace(labels=labels)

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = random_concentrations(self.hdp, state.top_concentration, state.concentration[..., 0])
        traces |= {"top_log_weights": state.log_weights.float(), "filled": state.filled}
        return Draws({"units": state.labels}, traces), state.log_likelihoods

    def _groups(self, labels: Tensor) -> Tensor:
        """Each unit's label in each view's parent; 0 for the root."""
        return labels.index_select(1, self.tree.parent) * ~self.tree.is_root[:, None]

    def _by_chain(self, top: Top) -> Top:
        return fieldwise(lambda field: field.unflatten(0, (-1, self.views.count)), top)


class _WithChildren(NamedTuple):
    """A cluster explains its units' values and also their labels in each child, through its weights there."""

    family: Family
    shapes: Tensor  # [chain, view, child, slot]

    def _parts(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's statistics, and the posterior shapes [chain, view, component, child, slot]."""
        statistics, counted = statistics.unflatten(0, self.shapes.shape[:2]), self.shapes[0, 0].numel()
        own, counts = statistics.split([statistics.shape[-1] - counted, counted], -1)
        return own, counts.reshape(*counts.shape[:3], *self.shapes.shape[2:]) + self.shapes[:, :, None]

    def log_marginal(self, statistics: Tensor) -> Tensor:
        own, shapes = self._parts(statistics)
        after, before = (each.lgamma().sum(-1) - each.sum(-1).lgamma() for each in (shapes, self.shapes[:, :, None]))
        return (self.family.log_marginal(own) + (after - before).sum(-1)).flatten(0, 1)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        own, shapes = self._parts(statistics)
        return torch.cat([self.family.draw(own, rng), rng.log_dirichlet(shapes).flatten(3)], 3).flatten(0, 1)
