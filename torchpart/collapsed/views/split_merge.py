"""The sequentially allocated split-merge move (Dahl and Newcomb, 2022), over a run of neighbouring views at once.

A split takes out all the members of the run (`run_choice.py`), and seats them again one by one (`run_allocation.py`).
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
from torchpart.collapsed.stream import below, uniform
from torchpart.collapsed.transitions.base import carry_out_move, keeps_labels, propose_move
from torchpart.collapsed.views.run_allocation import allocate
from torchpart.collapsed.views.run_choice import draw_anchors, grow_run
from torchpart.collapsed.views.runs import Run, adopt, copy_run, is_inside, list_members, seat, views_of
from torchpart.collapsed.views.slices import Slices, ViewMixture, cluster_of, features_of, kernel_at, tally_of

SPLIT_CHANCE = 0.25
"""The probability that a split passes the screen."""
MERGE_MARGIN = 4.0
"""A merge passes it unless it loses more log likelihood than the prior could give back. That is about the entropy of
the sides given the parent's clusters, and this much for each count of units in a side that the merge does away with."""
_GAINS_IN_A_TRY, _GAINS_IN_A_SEATING, _GAINS_IN_AN_ALLOCATION = 20, 1, 5
"""The costs of a try, and of each touched cell, in the kernel's gains."""
_UNITS_IN_A_GAIN = 16
"""In the search for the anchors."""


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
