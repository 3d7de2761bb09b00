"""How a run that has not converged grows, and how one that is out of time ends."""

import math

from torchpart.inference.options import Schedule
from torchpart.results.diagnostics import MIN_DRAWS

FIXED_SWEEPS = 20_000
"""The budget of a sampler whose sweep has no measure of its work, as on the tensor engine."""
COLLAPSED_NANOSECONDS, FEWEST_COLLAPSED_SWEEPS = 6e9, 5_000
"""The collapsed engine's budget of nominal work for each chain, and the sweeps that a large table gets regardless."""
REST_OF_A_SWEEP = 300_000
"""The nominal nanoseconds, for each chain, of what the collapsed engine leaves to tensor code."""
REST_OF_A_CELL = 300
"""Likewise, for each unit in each view: its share of the points' log likelihoods, and of the recording."""
MANY_CELLS = 5_000
"""Over views or times a sweep is costly even on a small table, so only one of this size counts as large."""
SHARE_FOR_MODES = 0.5
"""Of the budget, while the chains are in separate modes. If they still are then, the rest would not bring them to
cross often enough."""
HOPELESS = 3
"""The tensor engine does not go on if it seems to need this many times its budget."""
MARGIN, MOST_EXTENSION = 1.25, 1.6
"""A run is extended to this many times the length that it seems to need, but by no more than the second factor in one
step, since that need is a rough guess."""
FAR = 5
"""If a run seems to need more than this many times its length, its draws are worth little, and may still show the
chains' starts. So they become warm-up, and the draws begin afresh."""
LEAST_AFRESH, MOST_AFRESH = 2, 8
"""The sweeps after warm-up then grow by half the factor that seems needed, within these bounds."""
DRAWS_AFRESH, MOST_DRAWS = 2_000, 10_000
"""For each chain, where `thin` is free to make up the length."""


def budget_for_work(nanoseconds: float, cells: int = 0) -> int:
    """In sweeps whose compiled passes cost each chain this much. Only views and times have `cells`."""
    sweeps = int(COLLAPSED_NANOSECONDS / (nanoseconds + REST_OF_A_SWEEP + REST_OF_A_CELL * cells))
    return sweeps if 0 < cells < MANY_CELLS else max(FEWEST_COLLAPSED_SWEEPS, sweeps)


def longer(schedule: Schedule, shortfall: float, left: int, free: list[str], most_draws: int) -> Schedule | None:
    """The schedule for chains that seem to need `shortfall` times their sweeps after warm-up.

    It has at most `left` more sweeps, and `most_draws`. Of `warmup` and `thin`, it changes only those that are `free`.
    It is None if nothing worthwhile can be added.
    """
    warmup, draws, thin = schedule
    sampled, growth = draws * thin, min(MOST_EXTENSION, MARGIN * max(1.0, shortfall))
    may_thin = "warmup" in free and "thin" in free
    most_draws = min(most_draws, MOST_DRAWS) if may_thin else most_draws
    if "warmup" in free and left >= LEAST_AFRESH * sampled and (shortfall > FAR or growth * draws > most_draws):
        wanted = min(left, math.ceil(min(MOST_AFRESH, max(LEAST_AFRESH, shortfall / 2)) * sampled))
        new_thin = max(thin, math.ceil(wanted / min(DRAWS_AFRESH, most_draws))) if may_thin else thin
        if (new_draws := min(most_draws, wanted // new_thin)) * new_thin > sampled:
            return Schedule(schedule.sweeps, new_draws, new_thin)
    more = min(most_draws, draws + left // thin, math.ceil(growth * draws))
    return Schedule(warmup, more, thin) if more > 1.05 * draws else None


def cut_short(schedule: Schedule, sweeps: int) -> Schedule:
    """The schedule that ends at the next draw after this many `sweeps`; or, with none yet, after a few in a row."""
    warmup, draws, thin = schedule
    if sweeps < warmup + thin:
        return Schedule(sweeps, min(draws, MIN_DRAWS), 1)
    return Schedule(warmup, min(draws, math.ceil((sweeps - warmup) / thin)), thin)
