"""More starts than chains, so that a mode which few starts lead to is still found."""

from typing import Any

import torch

from torchpart.moves.sampler import Effort, Phase, Sampler
from torchpart.ops.batch import concatenate, spans, take
from torchpart.ops.random import Rng

DROPPED_SHARE = 1 / 16
"""Of the scouts, those that fit worst. A rare start that sticks below the rest is no sign of a mode that matters."""


def scouted_starts(sampler: Sampler[Any], starts: int, scouts: int, sweeps: int, block: int, rng: Rng) -> Any:
    """The states of `starts` of the `scouts` after a short adaptation, `block` at a time.

    They are evenly spaced in the order of their log likelihoods, from the highest on. So a mode that fits best is kept
    if a single scout finds it, and any other in about its share of the scouts.
    """
    states, fits = [], []
    for span in spans(scouts, block):
        state = sampler.start(span.stop - span.start, rng)
        for sweep in range(sweeps):
            heat, is_last = 1 - sweep / sweeps, sweep == sweeps - 1
            state = sampler.sweep(state, rng, Phase(sweep, heat, Effort(heat=heat, is_kept=is_last, is_scored=is_last)))
        states.append(state)
        fits.append(sampler.observe(state)[1].sum(1))
    order, last = torch.cat(fits).argsort(descending=True), max(starts, scouts - int(DROPPED_SHARE * scouts)) - 1
    return take(concatenate(states), order[torch.linspace(0, last, starts, device=order.device).round().long()])
