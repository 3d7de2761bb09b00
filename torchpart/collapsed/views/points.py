"""The points' log likelihoods, for WAIC and LPML, as the tensor engine defines them: given drawn atoms.

Each part here fills in one chain's, after the collapsed engine's passes. It changes no label.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import compiled, generic
from torchpart.collapsed.predictives.base import copy, draw_atom
from torchpart.collapsed.transitions.base import Tally, draw_transitions
from torchpart.collapsed.views.likelihoods import GivenAtoms
from torchpart.collapsed.views.paths import remove, send_up
from torchpart.collapsed.views.slices import (
    NO_PARENT,
    Edges,
    Slices,
    ViewMixture,
    cluster_of,
    count_cell,
    features_of,
    kernel_at,
    slot_above,
    tally_of,
)

NEGLIGIBLE_SHARE = 1e-9
"""An empty slot that a unit reaches with less probability than this gets no atom."""


class Room(NamedTuple):
    """A thread's."""

    atoms: ndarray  # [view, slot, feature]
    transitions: ndarray  # [view, parent's slot, slot]
    evidence: ndarray  # [unit], for `draw_paths`

    @classmethod
    def allocate(cls, slices: Slices) -> "Room":
        views, slots, length = slices.clusters.shape
        return cls(np.empty((views, slots, length)), np.empty((views, slots, slots)), np.empty(len(slices.alone)))

    def transition(self, tally: Tally, above: int, slot: int) -> float:
        return self.transitions[tally.layer, above, slot]

    def send(self, tally: Tally, slots: ndarray, beliefs: ndarray, above: ndarray, of_parent: ndarray) -> float:
        total = 0.0
        for group in above:
            message, transitions = 0.0, self.transitions[tally.layer, group]
            for index in range(len(slots)):
                slot = np.uint64(slots[index])
                message += transitions[slot] * beliefs[slot]
            of_parent[group] *= message
            total += of_parent[group]
        return total


@generic
def observe(points: Any, chain: int, mixture: ViewMixture, room: Room) -> None:
    """Fill in the chain's `values`."""


class Unobserved(NamedTuple):
    """For a sampler that finds them in tensor code."""

    values: ndarray


class UnitsGivenWeights(NamedTuple):
    """Of each unit, with its labels summed out under drawn weights."""

    values: ndarray  # [chain, unit]

    def observe(self, chain: int, mixture: ViewMixture, room: Room) -> None:
        likelihood, prior, edges, cells, slices = mixture
        for view in edges.order:
            _draw_weights(prior, edges, slices, room, view)
            _draw_atoms(likelihood, slices, room, view)
        given = GivenAtoms(room.atoms, likelihood.starts, likelihood.features)
        for unit in range(cells.labels.shape[1]):
            self.values[chain, unit] = send_up(given, room, edges, slices, unit)


class UnitsGivenOthers(NamedTuple):
    """Of each unit, with its labels summed out given the other units'."""

    values: ndarray  # [chain, unit]

    def observe(self, chain: int, mixture: ViewMixture, room: Room) -> None:
        likelihood, prior, edges, cells, slices = mixture
        for view in edges.order:
            slices.states[view] = len(slices.messages)
            _draw_atoms(likelihood, slices, room, view)
        given = GivenAtoms(room.atoms, likelihood.starts, likelihood.features)
        for unit in range(cells.labels.shape[1]):
            remove(given, prior, edges, cells, slices, unit)
            self.values[chain, unit] = send_up(given, prior, edges, slices, unit)
            for view in edges.order:
                above, slot = slot_above(edges, cells.labels, view, unit), cells.labels[view, unit]
                count_cell(prior, tally_of(slices, view), unit, above, slot, cells.stays[view, unit], 1)


class CellsGivenLabels(NamedTuple):
    """Of each cell, in its own cluster."""

    values: ndarray  # [chain, view, unit]

    def observe(self, chain: int, mixture: ViewMixture, room: Room) -> None:
        likelihood, _, edges, cells, slices = mixture
        for view in edges.order:
            slices.states[view] = tally_of(slices, view).occupancy.clusters[0]
            _draw_atoms(likelihood, slices, room, view)
            for unit, slot in enumerate(cells.labels[view]):
                log_density = 0.0
                for feature, value in enumerate(features_of(likelihood, view, unit)):
                    log_density += value * room.atoms[view, slot, feature]
                self.values[chain, view, unit] = log_density


@compiled
def _draw_weights(prior: Any, edges: Edges, slices: Slices, room: Room, view: int) -> None:
    """Those from the parent's `states`. The view's own are then the occupied slots and the empty ones within reach.

    The `beliefs` hold each slot's share of the units meanwhile.
    """
    tally, parent, shares = tally_of(slices, view), edges.parent[view], slices.beliefs[view]
    slots, states = tally.occupancy.slots, tally.occupancy.clusters[0]
    slices.states[view] = 0  # which serves as a list of the one slot above the root
    listed = slices.states[view:] if parent == NO_PARENT else tally_of(slices, parent).occupancy.slots
    above = listed[: 1 if parent == NO_PARENT else slices.states[parent]]
    draw_transitions(prior, tally, above, room.transitions[view], slices.stream)
    for slot in range(len(slots)):
        shares[slot] = 0.0
        for group in above:
            of_parent = 1.0 if parent == NO_PARENT else slices.beliefs[parent, group]
            shares[slot] += room.transitions[view, group, slot] * of_parent
    for index in range(states, len(slots)):
        if shares[slots[index]] > NEGLIGIBLE_SHARE:
            slots[index], slots[states] = slots[states], slots[index]
            states += 1
    slices.states[view] = states


@compiled
def _draw_atoms(likelihood: Any, slices: Slices, room: Room, view: int) -> None:
    kernel, occupancy = kernel_at(likelihood, view), tally_of(slices, view).occupancy
    for slot in occupancy.slots[: slices.states[view]]:
        cluster = cluster_of(kernel, slices, view, slot)
        if not occupancy.sizes[slot]:
            copy(kernel.empty, cluster)
        draw_atom(kernel, cluster, room.atoms[view, slot, : len(features_of(likelihood, view, 0))], slices.stream)
