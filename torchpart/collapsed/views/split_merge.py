"""The sequentially allocated split-merge move (Dahl and Newcomb, 2022), over a run of neighbouring views at once.

A split takes out all the members of the run (`grow_run`), and seats them again one by one (`allocate`).
The log acceptance ratio of a split, and minus that of a merge, is

    log prior ratio + log marginal likelihood of the sides - that of the wholes - log q + log ratio of choosing the run,

where q is the probability of the allocation. The prior is the product of the members' transitions (`runs.seat`).
The choice includes a screen, which spends the time where it pays: a split, which is costly, goes ahead only now and
then, and a merge only if its clusters overlap enough for it to have a chance.
"""

import math
from typing import Any

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.predictives.base import copy, settle
from torchpart.collapsed.rows.mixture import open_cluster
from torchpart.collapsed.rows.moves import log_anchor_ratio
from torchpart.collapsed.scalar import below, uniform
from torchpart.collapsed.views.allocation import allocate
from torchpart.collapsed.views.runs import (
    NO_SLOT,
    Run,
    adopt,
    append,
    clear,
    copy_run,
    is_inside,
    list_members,
    seat,
    views_of,
)
from torchpart.collapsed.views.slices import (
    NO_PARENT,
    Cells,
    Slices,
    ViewMixture,
    children_of,
    cluster_of,
    features_of,
    kernel_at,
    tally_of,
)
from torchpart.collapsed.views.transitions import (
    bond,
    carry_out_move,
    keeps_labels,
    log_slot_choices,
    propose_move,
    slot_for_a_split,
)

SPLIT_CHANCE = 0.25
"""The probability that a split passes the screen."""
MERGE_MARGIN = 4.0
"""A merge passes it unless it loses more log likelihood than the prior could give back. That is about the entropy of
the sides given the parent's clusters, and this much for each count of units in a side that the merge does away with."""
_GAINS_IN_A_TRY, _GAINS_IN_A_SEATING, _GAINS_IN_AN_ALLOCATION = 20, 1, 5
"""The costs of a try, and of each touched cell, in the kernel's gains."""
_UNITS_IN_A_GAIN = 16
"""In the search for the anchors."""
BONDS, BONDS_OF_KEPT_LABELS = (0.0, 0.0, 0.5, 0.9), (0.5, 0.9, 1.0, 1.0)
"""A try takes one of these as the probability that its run crosses an edge. On real panels, the large moves that are
accepted are mostly short in a franchise, and long where labels are kept."""


@compiled
def split_merge(mixture: ViewMixture, run: Run) -> tuple[int, bool]:
    """Try one split or merge. Returns the work done, in the kernel's gains, and whether it was accepted."""
    likelihood, prior, edges, cells, slices = mixture
    stream, ledger, views = slices.stream, slices.ledger, len(cells.labels)
    seed = below(stream, views)
    by_cluster = below(stream, 2) == 1
    one, other = draw_anchors(cells, slices, seed, by_cluster)
    merging = cells.labels[seed, one] != cells.labels[seed, other]
    work = _GAINS_IN_A_TRY + cells.labels.shape[1] // _UNITS_IN_A_GAIN
    if one == other or not (merging or uniform(stream) < SPLIT_CHANCE):
        return work, False
    # This becomes the log ratio of split to merged.
    log_ratio = grow_run(mixture, run, seed, one, other)
    if math.isnan(log_ratio):
        return work, False
    occupancy, left, right = tally_of(slices, seed).occupancy, run.slots[seed, 0], run.slots[seed, 1]
    sizes, clusters = occupancy.sizes, occupancy.clusters[0] - merging
    log_ratio += log_anchor_ratio(sizes[left], sizes[right], clusters) if by_cluster and merging else 0.0
    log_wholes = _weigh_wholes(likelihood, slices, run, merging)
    log_ratio -= math.log(SPLIT_CHANCE)
    if merging:
        log_fit = _weigh_sides(likelihood, slices, run, True) - log_wholes
        log_passing = _log_chance_of_merging(prior, slices, run, log_fit)
        if not math.log(uniform(stream)) < log_passing:
            return work, False
        log_ratio += log_fit + log_passing
    log_uniform = math.log(uniform(stream))

    list_members(edges, cells, run, one, other, stream)
    touched = run.sizes[0] * run.sizes[1]
    work += _GAINS_IN_A_SEATING * touched * (1 + merging)
    copy_run(run, ledger, run.before)
    log_present = seat(prior, edges, cells, slices, run, -1, False)
    if merging:
        copy_run(run, ledger, run.without)
    for view in views_of(run):
        if is_inside(run, view):
            first, second = run.slots[view, 0], run.slots[view, 1]
            log_ratio += propose_move(prior, tally_of(slices, view), first, second, merging, stream)

    least_log_q, log_q, log_split, allocated = -math.inf, 0.0, 0.0, 0
    if merging:
        _merge_labels(run)
        log_ratio += log_present - seat(prior, edges, run.proposed, slices, run, 1, True)
        least_log_q = log_uniform + log_ratio
    if least_log_q < 0:  # q is at most 1, so most merges are refused without an allocation
        if merging:
            copy_run(run, run.without, ledger)
        log_q, log_split, allocated = allocate(mixture, run, seed, merging, least_log_q)
    accepted = log_q > least_log_q
    if accepted and not merging:
        log_ratio += log_anchor_ratio(sizes[left], sizes[right], clusters) if by_cluster else 0.0
        log_fit = _weigh_sides(likelihood, slices, run, False) - log_wholes
        log_ratio += log_fit + _log_chance_of_merging(prior, slices, run, log_fit)
        accepted = log_uniform < log_ratio + log_split - log_present - log_q
    copy_run(run, run.before, ledger)
    if accepted:
        _carry_out(mixture, run, merging)
    return work + _GAINS_IN_AN_ALLOCATION * allocated, accepted


@compiled
def _weigh_wholes(likelihood: Any, slices: Slices, run: Run, merging: bool) -> float:
    """Fill in the merged clusters, and return their log marginal likelihood."""
    total = 0.0
    for view in views_of(run):
        if not is_inside(run, view):
            continue
        kernel = kernel_at(likelihood, view)
        width = len(features_of(likelihood, view, 0))
        for slot in run.slots[view]:
            if not tally_of(slices, view).occupancy.sizes[slot]:
                copy(kernel.empty, slices.clusters[view, slot])
        whole = run.halves[view, 2, : len(kernel.empty)]
        first = cluster_of(kernel, slices, view, run.slots[view, 0])
        copy(first, whole)
        if merging:
            sums = run.halves[view, 0, :width]
            for feature in range(width):
                sums[feature] = first[feature] + slices.clusters[view, run.slots[view, 1], feature]
            open_cluster(kernel, whole, sums)
        total += settle(kernel, whole, merging, slices.stream)
    return total


@compiled
def _weigh_sides(likelihood: Any, slices: Slices, run: Run, are_present: bool) -> float:
    """The log marginal likelihood of the clusters when split: the present ones, or else those just allocated."""
    total = 0.0
    for view in views_of(run):
        kernel = kernel_at(likelihood, view)
        for side in range(2 if is_inside(run, view) else 0):
            cluster = slices.clusters[view, run.slots[view, side]] if are_present else run.halves[view, side]
            total += settle(kernel, cluster[: len(kernel.empty)], not are_present, slices.stream)
    return total


@compiled
def _log_chance_of_merging(prior: Any, slices: Slices, run: Run, log_fit: float) -> float:
    """That the sides, as they are counted, pass the screen. They gain `log_fit` in likelihood by being apart."""
    bound = 0.0
    for view in views_of(run):
        occupancy, first, second = tally_of(slices, view).occupancy, run.slots[view, 0], run.slots[view, 1]
        if is_inside(run, view) and keeps_labels(prior):
            bound += _log_cost_of_sides(occupancy.sizes[first], occupancy.sizes[second])
        elif is_inside(run, view):
            for group, counts in enumerate(occupancy.counts):
                bound += _log_cost_of_sides(counts[first], counts[second]) if occupancy.totals[group] else 0.0
    return min(0.0, bound - log_fit)


@inlined
def _log_cost_of_sides(left: int, right: int) -> float:
    if not (left and right):
        return MERGE_MARGIN * (left + right > 0)
    return 2 * MERGE_MARGIN + left * math.log1p(right / left) + right * math.log1p(left / right)


@compiled
def _merge_labels(run: Run) -> None:
    for view in views_of(run):
        labels, first, second = run.proposed.labels[view], run.slots[view, 0], run.slots[view, 1]
        for unit in range(len(labels)):
            labels[unit] = first if labels[unit] == second else labels[unit]


@compiled
def _carry_out(mixture: ViewMixture, run: Run, merging: bool) -> None:
    """From the ledger as it was before the move. The prior may still call the move off."""
    _, prior, edges, cells, slices = mixture
    for view in views_of(run):
        tally, first, second = tally_of(slices, view), run.slots[view, 0], run.slots[view, 1]
        if is_inside(run, view) and not carry_out_move(prior, tally, first, second, merging, slices.stream):
            copy_run(run, run.before, slices.ledger)
            return
    seat(prior, edges, cells, slices, run, -1, False)
    adopt(cells, run)
    seat(prior, edges, cells, slices, run, 1, False)
    for view in views_of(run):
        for side in range((1 if merging else 2) * is_inside(run, view)):
            copy(run.halves[view, 2 if merging else side], slices.clusters[view, run.slots[view, side]])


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
    """Choose the run of views in which a split or a merge is tried, and its slots.

    Two units are drawn as anchors, as in `rows/moves.py`, in one view. The run grows from there across each edge with
    some probability, as a cluster does in Wolff's (1989) algorithm. In a franchise the anchors name the clusters in
    each view, so it reaches only views where they are together too, or apart too. Where the prior keeps labels, the run
    has the same two slots throughout, wherever the anchors go, and either side may be empty in some of its views.

    Returns the log probability of that choice when split, less that when merged; or NaN if there is no move to try.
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
