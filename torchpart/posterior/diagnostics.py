"""Whether the chains agree: on quantities that do not depend on labelling, and on the partitions themselves."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.batch import spans
from torchpart.ops.random import Rng

MAX_RHAT = 1.05
MIN_ESS = 100
MIN_DRAWS = 4
RHAT_CAP = 99.0
"""Chains that are each stuck at a value of their own have an infinite R-hat, which JSON cannot hold."""
MAX_DISTANCE_RATIO = 1.25
"""Two chains are in different modes if their partitions are this many times further apart than each one's own."""
NEARLY_CONSTANT, MOST_IN_A_CHAIN = 0.02, 0.1
"""Shares of the draws, of all the chains and of any one, in which a quantity may differ from its median."""
MAX_PAIRS = 20_000
_PAIR_BUDGET = 10**8

Figures = dict[str, float | None]


def diagnose(draws: Tensor, superchains: int | None) -> Figures:
    """Rank-normalised split R-hat and bulk and tail ESS (Vehtari et al., 2021) of `draws` [chain, draw].

    With superchains, also nested R-hat (Margossian et al., 2024). None marks what too few chains or draws cannot tell.
    """
    from arviz_stats.base import array_stats

    values = draws.double().numpy()
    chains, length = values.shape

    def rhat(measure: Any, *arguments: Any) -> float | None:
        if chains < 2 or length < MIN_DRAWS:
            return None
        found = [float(measure(values, *arguments, method=method)) for method in ("z_scale", "folded")]
        return min(RHAT_CAP, max((value for value in found if not math.isnan(value)), default=1.0))  # NaN: a constant

    def ess(**method: Any) -> float | None:
        return None if math.isnan(value := float(array_stats.ess(values, **method))) else value

    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {"rhat": rhat(array_stats.rhat), "ess_bulk": ess(method="bulk")}
        figures["ess_tail"] = ess(method="tail", prob=(0.05, 0.95))
        if superchains:
            figures["rhat_nested"] = rhat(array_stats.rhat_nested, np.arange(chains) // (chains // superchains))
    return figures


def is_nearly_constant(draws: Tensor) -> bool:
    """Whether `draws` [chain, draw] leave their median so seldom that R-hat and ESS would judge a few short visits.

    The visits must be spread over the chains: one that has most of them may have found what the others have missed.
    """
    shares = (draws != draws.median()).double().mean(1)
    is_spread = shares.max() < NEARLY_CONSTANT or shares.max() <= shares.sum() / 2
    return bool(0 < shares.mean() < NEARLY_CONSTANT and shares.max() < MOST_IN_A_CHAIN and is_spread)


def max_nested_rhat(chains: int, superchains: int) -> float:
    """What chains that have forgotten their start stay under, 999 times in 1,000, however short they are."""
    from scipy.stats import f

    return math.sqrt(1.02 + f.ppf(0.999, superchains - 1, chains - superchains) * superchains / chains)


class Agreement(NamedTuple):
    """Distances are Binder's: the share of pairs of items on which two partitions disagree."""

    within: Tensor  # [chain]: the mean distance between two of its own draws
    between: Tensor  # [chain]: the mean distance from its draws to the other chains'
    mode: Tensor  # [chain]: 0 for the chains of the largest mode, and so on


def agreement(labels: Tensor) -> Agreement:
    """Compare the partitions [chain, draw, slice, item] of two or more chains, on a sample of pairs of items."""
    chains, draws, slices, items = labels.shape
    if slices * items * (items - 1) // 2 <= MAX_PAIRS:
        offsets = items * torch.arange(slices)[:, None, None]
        first, second = (torch.combinations(torch.arange(items), with_replacement=items == 1) + offsets).view(-1, 2).T
    else:
        rng = Rng(0)
        offsets, first = items * rng.integers(slices, [MAX_PAIRS]), rng.integers(items, [MAX_PAIRS])
        first, second = offsets + first, offsets + (first + 1 + rng.integers(items - 1, [MAX_PAIRS])) % items
    used = labels[:, :: max(1, min(draws // 100, chains * draws * len(first) // _PAIR_BUDGET))].flatten(2)
    together = torch.zeros(chains, len(first), dtype=torch.float64)
    for chain, own in enumerate(used):
        for block in spans(len(own), 2**24 // max(len(first), own.shape[1])):
            by_item = own[block].T.contiguous().numpy()
            is_together = by_item.take(first.numpy(), 0) == by_item.take(second.numpy(), 0)
            together[chain] += torch.from_numpy(np.count_nonzero(is_together, 1))
    together /= used.shape[1]

    one_way = together @ (1 - together).T / len(first)
    distance = one_way + one_way.T  # [chain, chain]
    within = distance.diagonal() * used.shape[1] / max(1, used.shape[1] - 1)
    between = (distance.sum(1) - distance.diagonal()) / (chains - 1)
    # Without the floor, a brief visit to another partition would be a mode among chains that otherwise stand still.
    floor = 0.01 * distance.mean() + 1e-6
    return Agreement(within, between, _modes(distance <= MAX_DISTANCE_RATIO * (within + within[:, None]) / 2 + floor))


def _modes(close: Tensor) -> Tensor:
    """The chain that is close to the most others makes mode 0 with them; then the same among the rest."""
    mode, count = torch.full((len(close),), -1), 0
    while (left := mode < 0).any():
        reach = (close | torch.eye(len(close), dtype=torch.bool)) & left & left[:, None]
        mode[reach[reach.sum(1).argmax()]] = count
        count += 1
    return mode


def doubts(
    figures: Mapping[str, Figures], strays: Mapping[str, list[int]], settings: Mapping[str, Any]
) -> Iterator[str]:
    """Every reason, in plain words, not to call the run converged."""
    chains, superchains = settings["chains"], settings.get("superchains")
    if chains < 2 or settings["draws"] < MIN_DRAWS:
        yield f"Convergence cannot be judged from fewer than 2 chains of {MIN_DRAWS} draws. Run more of each."
        return
    key, limit = ("rhat_nested", max_nested_rhat(chains, superchains)) if superchains else ("rhat", MAX_RHAT)
    rhats = {name: own[key] or 0 for name, own in figures.items()}
    if high := sorted((name for name in rhats if rhats[name] > limit), key=lambda name: -rhats[name]):
        yield (
            f"The chains disagree: {'nested ' * bool(superchains)}R-hat is above {limit:.2f} for "
            f"{_listing([f'{name} ({rhats[name]:.2f})' for name in high])}. Do not rely on the results yet; "
            "run longer, with more inference.warmup or inference.draws."
        )
    sizes = {name: min(own["ess_bulk"] or 0, own["ess_tail"] or 0) for name, own in figures.items()}
    # Short chains cannot estimate their own autocorrelation, but each is worth at least one draw.
    if low := sorted(
        (name for name in sizes if max(sizes[name], chains * bool(superchains)) < MIN_ESS), key=sizes.__getitem__
    ):
        yield (
            f"The draws are worth fewer than {MIN_ESS} independent ones for "
            f"{_listing([f'{name} ({sizes[name]:.0f})' for name in low])}, so estimates and intervals are rough. "
            "Raise inference.draws, or extend the run with resume."
        )
    for name, apart in strays.items():
        if apart:
            yield (
                f"The chains found different partitions of the {name}: {len(apart)} of {chains} sit in another mode "
                f"than the rest (counting from 0: {_listing([str(chain) for chain in apart], 12)}). "
                "The results mix these modes by their numbers of chains, not by their posterior probabilities."
            )


def shortfall(figures: Mapping[str, Figures]) -> float:
    """About how many times longer the chains would have to be for the verdict."""
    return max(
        max(
            MIN_ESS / max(1, min(own["ess_bulk"] or 0, own["ess_tail"] or 0)), ((own["rhat"] or 1) - 1) / (MAX_RHAT - 1)
        )
        for own in figures.values()
    )


def _listing(entries: list[str], most: int = 4) -> str:
    return ", ".join(entries[:most]) + (f" and {len(entries) - most} more" if len(entries) > most else "")
