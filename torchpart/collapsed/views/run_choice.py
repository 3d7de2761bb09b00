"""Where a split or a merge over several views is tried (`split_merge.py`): its anchors, its run and their slots.

Two units are drawn as anchors, as in `rows/moves.py`, in one view. The run grows from there across each
edge with some probability, as a cluster does in Wolff's (1989) algorithm. In a franchise the anchors name the clusters
in each view, so it reaches only views where they are together too, or apart too. Where the prior keeps labels, the run
has the same two slots throughout, wherever the anchors go, and either side may be empty in some of its views.
"""

import math
from typing import Any

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.stream import below, uniform
from torchpart.collapsed.transitions.base import bond, keeps_labels, log_slot_choices, slot_for_a_split
from torchpart.collapsed.views.runs import NO_SLOT, Run, append, clear, is_inside, views_of
from torchpart.collapsed.views.slices import NO_PARENT, Cells, Slices, ViewMixture, children_of, tally_of

BONDS, BONDS_OF_KEPT_LABELS = (0.0, 0.0, 0.5, 0.9), (0.5, 0.9, 1.0, 1.0)
"""A try takes one of these as the probability that its run crosses an edge. On real panels, the large moves that are
accepted are mostly short in a franchise, and long where labels are kept."""


@compiled
def draw_anchors(cells: Cells, slices: Slices, view: int, by_cluster: bool) -> tuple[int, int]:
    """They are the same unit if there is no pair to draw."""
    stream, labels, occupancy = slices.stream, cells.labels[view], tally_of(slices, view).occupancy
    one = below(stream, len(labels))
    other = (one + 1 + below(stream, len(labels) - 1)) % len(labels)
    if not by_cluster:
        return one, other
    first = occupancy.slots[below(stream, occupancy.clusters[0])]
    second = occupancy.slots[below(stream, occupancy.clusters[0])]
    if first == second and occupancy.sizes[first] == 1:
        return one, one
    one_rank = below(stream, occupancy.sizes[first])
    other_rank = below(stream, occupancy.sizes[second] - (first == second))
    other_rank += first == second and other_rank >= one_rank
    for unit, slot in enumerate(labels):
        one = unit if slot == first and one_rank == 0 else one
        other = unit if slot == second and other_rank == 0 else other
        one_rank, other_rank = one_rank - (slot == first), other_rank - (slot == second)
    return one, other


@compiled
def grow_run(mixture: ViewMixture, run: Run, seed: int, one: int, other: int) -> float:
    """Choose the run and its slots. Returns the log probability of that choice when split, less that when merged.

    It is NaN if there is no move to try.
    """
    _, prior, edges, cells, slices = mixture
    clear(run)
    stream, labels = slices.stream, cells.labels
    chance = (BONDS_OF_KEPT_LABELS if keeps_labels(prior) else BONDS)[below(stream, len(BONDS))]
    merging, log_ratio = labels[seed, one] != labels[seed, other], 0.0

    # Upwards first. The views that are passed are marked as inside, and listed on the way down.
    top, run.slots[seed, 0] = seed, 0
    while edges.parent[top] != NO_PARENT:
        is_apart = labels[edges.parent[top], one] != labels[edges.parent[top], other]
        crosses, log_factor = _cross(prior, is_apart, merging, bond(prior, top, chance), stream)
        log_ratio += log_factor
        if not crosses:
            break
        top = edges.parent[top]
        run.slots[top, 0] = 0
    append(run, top)
    position = 0
    while position < run.sizes[0]:
        view, position = run.views[position], position + 1
        for child in children_of(edges, view):
            if not is_inside(run, view):
                break
            append(run, child)
            if not is_inside(run, child):
                is_apart = labels[child, one] != labels[child, other]
                crosses, log_factor = _cross(prior, is_apart, merging, bond(prior, child, chance), stream)
                log_ratio = log_ratio + log_factor
                run.slots[child, 0] = 0 if crosses else NO_SLOT

    if keeps_labels(prior):
        return _keep_slots(slices, run, labels[seed, one], labels[seed, other])
    for view in views_of(run):
        if is_inside(run, view):
            tally = tally_of(slices, view)
            second = labels[view, other] if merging else slot_for_a_split(prior, tally, stream)
            run.slots[view, 0], run.slots[view, 1] = labels[view, one], second
            log_ratio += math.nan if second == NO_SLOT else log_slot_choices(prior, tally, merging)
    return log_ratio


@inlined
def _cross(prior: Any, is_apart: bool, merging: bool, chance: float, stream: Any) -> tuple[bool, float]:
    """Whether the run takes in a view; and if not, the log odds of stopping there when split and when merged."""
    if (keeps_labels(prior) or is_apart == merging) and uniform(stream) < chance:
        return True, 0.0
    return False, 0.0 if keeps_labels(prior) else math.log1p(-chance) * (1 if is_apart else -1)


@compiled
def _keep_slots(slices: Slices, run: Run, first: int, second: int) -> float:
    """Give the run the same two slots throughout. A split takes any that is empty throughout. Returns as `grow_run`."""
    merging, free = first != second, 0
    for slot in range(len(slices.messages)):
        is_free = True
        for view in views_of(run):
            is_free &= not (is_inside(run, view) and tally_of(slices, view).occupancy.sizes[slot])
        free += is_free
        if is_free and not merging and below(slices.stream, free) == 0:
            second = slot
    for view in views_of(run):
        if is_inside(run, view):
            run.slots[view, 0], run.slots[view, 1] = first, second
    return math.log(free + merging) if first != second else math.nan
