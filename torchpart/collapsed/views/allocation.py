"""The proposal of a split in `split_merge.py`, and the probability of proposing a given one."""

import math
from typing import Any

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.predictives.base import change, log_gain, start_side
from torchpart.collapsed.rows.moves import MOST_LOG_ODDS
from torchpart.collapsed.scalar import exp, uniform
from torchpart.collapsed.views.paths import LEAST_PRODUCT, draw_stay
from torchpart.collapsed.views.runs import (
    Run,
    is_inside,
    is_member,
    views_of,
)
from torchpart.collapsed.views.slices import (
    NO_PARENT,
    Cells,
    Edges,
    Slices,
    ViewMixture,
    count_cell,
    features_of,
    kernel_at,
    tally_of,
)
from torchpart.collapsed.views.transitions import (
    keeps_labels,
    transition,
    weigh,
)


@compiled
def allocate(
    mixture: ViewMixture, run: Run, seed: int, is_forced: bool, least_log_q: float
) -> tuple[float, float, int]:
    """The sequential allocation of a run's members to its two sides.

    Each member draws its sides in all the run's views jointly, by messages as in `paths.py`, given those before it.
    The sides go into the run's proposed cells, unless they are forced to the present ones.

    Returns log q, the sum of the log transitions, and the cells allocated. It gives up below `least_log_q`.
    """
    likelihood, prior, edges, present, slices = mixture
    cells = present if is_forced else run.proposed
    for view in views_of(run):
        kernel = kernel_at(likelihood, view)
        for side in range(2 if is_inside(run, view) else 0):
            start_side(kernel, run.halves[view, side, : len(kernel.empty)], run.halves[view, 2])
    log_q, q, log_prior, product, allocated = 0.0, 1.0, 0.0, 1.0, 0
    least_q = max(LEAST_PRODUCT, math.exp(least_log_q))
    for index in range(run.sizes[1]):
        unit = run.members[index]
        _fill_beliefs(likelihood, cells, run, unit)
        for view in views_of(run) if index < 2 else run.views[:0]:  # an anchor
            if view == seed or (is_inside(run, view) and not keeps_labels(prior)):
                run.beliefs[view, 0], run.beliefs[view, 1] = 1 - index, index
        _send_up(prior, edges, cells, slices, run, unit)
        for view in views_of(run):
            parent, slot, side = edges.parent[view], cells.labels[view, unit], 0
            above = 0 if parent == NO_PARENT else cells.labels[parent, unit]
            transitions = run.transitions[view, int(above == run.slots[parent, 1])]
            if is_member(run, view, slot):
                of_first, of_second = transitions[0] * run.beliefs[view, 0], transitions[1] * run.beliefs[view, 1]
                total = of_first + of_second
                side = int(slot == run.slots[view, 1] if is_forced else uniform(slices.stream) * total < of_second)
                q *= (of_second if side else of_first) / total
                cells.labels[view, unit] = slot = run.slots[view, side]
                kernel = kernel_at(likelihood, view)
                x = features_of(likelihood, view, unit)
                if x[0]:
                    change(kernel, run.halves[view, side, : len(kernel.empty)], x, 1.0, run.gains[view, side])
                allocated += 1
            elif not is_member(run, parent, above):
                continue
            tally = tally_of(slices, view)
            if not is_forced:
                cells.stays[view, unit] = draw_stay(prior, tally, above, slot, slices.stream)
            count_cell(prior, tally, unit, above, slot, cells.stays[view, unit], 1)
            product *= transitions[side]
            if not LEAST_PRODUCT < product < 1 / LEAST_PRODUCT or not q > least_q:
                log_prior = log_prior + math.log(product)
                product = 1.0
                log_q = log_q + math.log(q)
                q = 1.0
                if not (log_q > least_log_q and log_prior > -math.inf):
                    return -math.inf, log_prior, allocated
                least_q = max(LEAST_PRODUCT, math.exp(least_log_q - log_q))
    return log_q + math.log(q), log_prior + math.log(product), allocated


@inlined
def _fill_beliefs(likelihood: Any, cells: Cells, run: Run, unit: int) -> None:
    """And the run's `gains`, from one unit's values. Where it is no member it has one side."""
    for view in views_of(run):
        run.beliefs[view, 0], run.beliefs[view, 1] = 1.0, 0.0
        if is_member(run, view, cells.labels[view, unit]):
            kernel = kernel_at(likelihood, view)
            x = features_of(likelihood, view, unit)
            for side in range(2):
                half = run.halves[view, side, : len(kernel.empty)]
                run.gains[view, side] = log_gain(kernel, half, x, 1.0) if x[0] else 0.0
            run.beliefs[view, 1] = exp(min(max(run.gains[view, 1] - run.gains[view, 0], -MOST_LOG_ODDS), MOST_LOG_ODDS))


@inlined
def _send_up(prior: Any, edges: Edges, cells: Cells, slices: Slices, run: Run, unit: int) -> None:
    """Fill in the run's `transitions` for one unit, and multiply its `beliefs` by the messages from below."""
    for position in range(run.sizes[0] - 1, -1, -1):
        view = run.views[position]
        parent, slot, tally = edges.parent[view], cells.labels[view, unit], tally_of(slices, view)
        above = 0 if parent == NO_PARENT else cells.labels[parent, unit]
        has_sides, parent_has_sides = is_member(run, view, slot), is_member(run, parent, above)
        if not (has_sides or parent_has_sides):
            continue
        first, second = run.slots[view, 0] if has_sides else slot, run.slots[view, 1]
        weigh(prior, tally, unit, first)
        if has_sides:
            weigh(prior, tally, unit, second)
        for parent_side in range(1 + parent_has_sides):
            group = run.slots[parent, parent_side] if parent_has_sides else above
            to_first = transition(prior, tally, group, first)
            to_second = transition(prior, tally, group, second) if has_sides else 0.0
            run.transitions[view, parent_side, 0], run.transitions[view, parent_side, 1] = to_first, to_second
            if parent_has_sides:
                run.beliefs[parent, parent_side] *= to_first * run.beliefs[view, 0] + to_second * run.beliefs[view, 1]
        if parent_has_sides:
            scale = 1 / (run.beliefs[parent, 0] + run.beliefs[parent, 1])
            run.beliefs[parent, 0] *= scale
            run.beliefs[parent, 1] *= scale
