"""The enriched Dirichlet process's sampler. Each of the parent's clusters is parted by a Chinese restaurant process.

A view's clusters take any of its slots with equal probability, and the empty slots' atoms follow their prior.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from numpy import ndarray
from torch import Tensor

from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.multiview.messages import FLOOR, draw_labels
from torchpart.models.multiview.teams import form_teams
from torchpart.models.multiview.tree import Tree
from torchpart.models.starts import starting_labels
from torchpart.models.views import Views
from torchpart.ops.batch import count_labels
from torchpart.ops.random import Rng
from torchpart.ops.special import log_rising
from torchpart.ops.threads import share_out
from torchpart.priors.hdp import draw_concentration
from torchpart.priors.weights import start_value
from torchpart.settings import Gamma


class Chain(NamedTuple):
    labels: Tensor  # [chain, view, unit]
    filled: Tensor  # [chain, gap]
    log_likelihoods: Tensor  # [chain, unit]
    concentration: Tensor  # [chain, view]


class EnrichedGibbs(Sampler[Chain]):
    state_type = Chain

    def __init__(self, views: Views, tree: Tree, slots: int, concentration: float | Gamma) -> None:
        self.views, self.tree, self.slots, self.prior = views, tree, slots, concentration
        self.chain_bytes, self.teams = views.chain_bytes(slots), form_teams(views, tree)
        self.trace_axes = {"concentration": tree.names, "filled": None}
        self.compiled = views.device.type == "cpu"

    def start(self, chains: int, rng: Rng) -> Chain:
        """One partition for all the views."""
        points = torch.cat([batch.coordinates.transpose(0, 1).flatten(1) for batch in self.views.batches], 1)
        labels = starting_labels(points, min(self.slots, 6), chains, rng)[:, None].repeat(1, self.views.count, 1)
        evidence = torch.zeros_like(labels[:, 0], dtype=torch.float64)
        return Chain(labels, self.views.start(chains), evidence, start_value(self.prior, labels.shape[:2], rng))

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        state = self.split_merge(state, rng, phase.sweep % 2)
        cells = self.tree.cells(state.labels, self.slots)
        alpha = draw_concentration(
            self.prior, state.concentration[..., None], cells.sum(3), cells.count_nonzero(3), rng
        )
        atoms = self.views.draw_atoms(state.labels, state.filled, self.slots, rng)
        inputs = (state.labels, self.views.log_densities(atoms), alpha[..., 0], rng.uniform(state.labels.shape))
        labels, evidence = self.scan(*inputs)
        return Chain(labels, self.views.fill(atoms, labels, rng), evidence, alpha[..., 0])

    def scan(self, labels: Tensor, log_densities: Tensor, alpha: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Each unit's labels in all views, jointly, given the others'; and its log likelihood with them summed out."""
        labels, evidence, tree = labels.clone(), torch.empty_like(uniforms[:, 0]), self.tree
        if self.compiled:
            share_out(
                _scan,
                len(labels),
                20 * log_densities.numel(),
                tree.order,
                tree.parent,
                labels,
                log_densities,
                alpha,
                uniforms,
                evidence,
            )
            return labels, evidence
        cells = tree.cells(labels, self.slots)
        for unit in range(labels.shape[2]):
            own = slice(unit, unit + 1)
            cells -= tree.cells(labels[..., own], self.slots)
            drawn = draw_labels(tree, log_densities[..., own], seating(cells, alpha).log(), uniforms[..., own], False)
            labels[..., own], evidence[:, own] = drawn
            cells += tree.cells(labels[..., own], self.slots)
        return labels, evidence

    def split_merge(self, state: Chain, rng: Rng, parity: int) -> Chain:
        features, groups, labels = self.views.features(state.filled), self.tree.groups(state.labels), state.labels
        for team in self.teams[parity]:
            move = team.propose(features, labels, groups, self.slots, rng, ordered=False)
            new = labels.index_copy(1, team.views, move.labels)
            change = self.log_prior(new, state.concentration) - self.log_prior(labels, state.concentration)
            below = torch.where(team.has_children[:, 0], change[:, team.children], 0).sum(2)
            accept = rng.accept(move.log_ratio(team.family) + change[:, team.views] + below)[..., None]
            labels = labels.index_copy(1, team.views, torch.where(accept, move.labels, labels[:, team.views]))
        return state._replace(labels=labels)

    def log_prior(self, labels: Tensor, alpha: Tensor) -> Tensor:
        """[chain, view], of each view's labels given its parent's."""
        cells, sizes = self.tree.cells(labels, self.slots), count_labels(labels, self.slots)
        clusters = sizes.count_nonzero(2).double()
        logs = clusters * alpha.log() + sizes.clamp(min=1).lgamma().sum(2) + (self.slots + 1 - clusters).lgamma()
        logs -= log_rising(alpha[..., None], cells.sum(3)).sum(2)
        return logs.masked_fill(cells.count_nonzero((2, 3)) > clusters, -torch.inf)

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = {"concentration": state.concentration} if isinstance(self.prior, Gamma) else {}
        return Draws({"units": state.labels}, traces | {"filled": state.filled}), state.log_likelihoods


def seating(cells: Tensor, alpha: Tensor) -> Tensor:
    """A further unit's chance of each slot, [chain, view, parent's slot, slot]."""
    empty, alpha = cells.sum(2, keepdim=True) == 0, alpha[..., None, None]
    return torch.where(empty, alpha / empty.sum(3, keepdim=True), cells) / (cells.sum(3, keepdim=True) + alpha)


@njit(cache=True, error_model="numpy", nogil=True)
def _scan(
    first: int,
    stop: int,
    order: ndarray,
    parent: ndarray,
    labels: ndarray,
    log_densities: ndarray,
    alpha: ndarray,
    uniforms: ndarray,
    evidence: ndarray,
) -> None:
    for b in range(first, stop):
        _scan_chain(order, parent, labels[b], log_densities[b], alpha[b], uniforms[b], evidence[b])


@njit(cache=True, error_model="numpy")
def _scan_chain(
    order: ndarray,
    parent: ndarray,
    labels: ndarray,
    log_densities: ndarray,
    alpha: ndarray,
    uniforms: ndarray,
    evidence: ndarray,
) -> None:
    views, slots, units = log_densities.shape
    sizes, owner = np.zeros((views, slots)), np.zeros((views, slots), np.int64)
    weights, sums, fresh = np.empty((views, slots)), np.empty((views, slots)), np.empty(views)
    for step in range(-units, units):  # the first round only counts
        unit = step % units
        if step >= 0:
            for view in order:
                sizes[view, labels[view, unit]] -= 1
                weights[view] = log_densities[view, :, unit]
            for view in order[::-1]:
                peak, empty, above = weights[view].max(), (sizes[view] == 0).sum(), parent[view]
                sums[view], fresh[view] = 0.0, 0.0
                for k in range(slots):
                    belief = math.exp(max(FLOOR, weights[view, k] - peak))
                    if sizes[view, k]:
                        weights[view, k] = belief * sizes[view, k]
                        sums[view, owner[view, k]] += weights[view, k]
                    else:
                        weights[view, k] = belief * alpha[view] / empty
                        fresh[view] += weights[view, k]
                if above == view:
                    evidence[unit] = peak + math.log((sums[view, 0] + fresh[view]) / (units - 1 + alpha[view]))
                for k in range(slots * (above != view)):
                    share = (sums[view, k] + fresh[view]) / (sizes[above, k] + alpha[view])
                    weights[above, k] += peak + math.log(share)
        for view in order:
            row = 0 if parent[view] == view else labels[parent[view], unit]
            left = (1 - uniforms[view, unit]) * (sums[view, row] + fresh[view])
            for k in range(slots * (step >= 0)):
                if left > 0 and (sizes[view, k] == 0 or owner[view, k] == row):
                    labels[view, unit], left = k, left - weights[view, k]
            sizes[view, labels[view, unit]] += 1
            owner[view, labels[view, unit]] = row
