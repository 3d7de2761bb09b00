"""Whether the chains agree on quantities that do not depend on labelling, and the verdict."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchpart.errors import listing
from torchpart.ops.placement import share_out

MAX_RHAT = 1.05
MAX_RHAT_OF_SHORT_CHAINS = 1.2
"""Nested R-hat passes chains that are frozen, each in its own place. Under this limit on plain R-hat, every chain has
made several effective draws of its own."""
MIN_ESS = 100
MIN_DRAWS = 4
RHAT_CAP = 99.0
"""Chains that are each stuck at a value of their own have an infinite R-hat, which JSON cannot hold."""
NEARLY_CONSTANT, MOST_IN_A_CHAIN = 0.02, 0.1
"""Shares of the draws, of all the chains and of any one, in which a quantity may differ from its median."""
LEAST_DRIFT, DRIFT_LEVEL = 0.05, 1e-3
"""A drift is of at least so many standard deviations, and is seen by chance in at most this share of runs."""
_LISTED = 4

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


def diagnose_each(quantities: Mapping[str, Tensor], superchains: int | None) -> dict[str, Figures]:
    """With many chains they share the threads."""
    names = list(quantities)
    found = dict.fromkeys(quantities, Figures())

    def diagnose_some(first: int, stop: int) -> None:
        found.update({name: diagnose(quantities[name], superchains) for name in names[first:stop]})

    share_out(diagnose_some, len(names), sum(draws.numel() for draws in quantities.values()))
    return found


def is_nearly_constant(draws: Tensor) -> bool:
    """Whether `draws` [chain, draw] leave their median so seldom that R-hat and ESS would judge a few short visits.

    The visits must be spread over the chains: one that has most of them may have found what the others have missed.
    """
    shares = (draws != draws.median()).double().mean(1)
    is_spread = shares.max() < NEARLY_CONSTANT or shares.max() <= shares.sum() / 2
    return bool(0 < shares.mean() < NEARLY_CONSTANT and shares.max() < MOST_IN_A_CHAIN and is_spread)


def judged(facts: Mapping[str, Any]) -> dict[str, Figures]:
    """The figures on which a run's verdict rests.

    Two partitions can be alike in every trace, so how well the chains agree on the similarities is judged as well.
    """
    steady, sizes = facts.get("nearly_constant", ()), facts.get("similarity_ess", {})
    unknown = Figures.fromkeys(("rhat", "rhat_nested"))
    return {name: figures for name, figures in facts["diagnostics"].items() if name not in steady} | {
        f"the similarities of the {name}": unknown | {"ess_bulk": size, "ess_tail": size}
        for name, size in sizes.items()
    }


def drifts(quantities: Mapping[str, Tensor]) -> dict[str, float]:
    """Those whose average moves from the first half of the draws to the second, the furthest first, and how far.

    Each is [start, chain, draw]. Hundreds of chains can agree with one another while all are still on their way, and
    R-hat passes a move of half a standard deviation. A paired t test over the independent starts does not.
    """
    from scipy.stats import t

    found = {}
    for name, draws in quantities.items():
        starts, half = len(draws), draws.shape[2] // 2
        if starts > 1 and half:
            values = draws.double()
            moves = (values[..., -half:] - values[..., :half]).mean((1, 2))
            by_chance = t.isf(DRIFT_LEVEL / 2 / len(quantities), starts - 1) * moves.std() / math.sqrt(starts)
            if moves.mean().abs() > max(by_chance, LEAST_DRIFT * values.std()):
                found[name] = float(moves.mean() / values.std())
    return dict(sorted(found.items(), key=lambda pair: -abs(pair[1])))


def max_nested_rhat(chains: int, superchains: int) -> float:
    """What chains that have forgotten their start stay under, 999 times in 1,000, however short they are."""
    from scipy.stats import f

    return math.sqrt(1.02 + f.ppf(0.999, superchains - 1, chains - superchains) * superchains / chains)


def doubts(figures: Mapping[str, Figures], drifting: Mapping[str, float], settings: Mapping[str, Any]) -> Iterator[str]:
    """Every reason that these give, in plain words, not to call the run converged."""
    if settings["chains"] < 2 or settings["draws"] < MIN_DRAWS:
        yield f"Convergence cannot be judged from fewer than 2 chains of {MIN_DRAWS} draws. Run more of each."
        return
    if drifting:
        worst = listing([f"{name} ({drift:+.2f})" for name, drift in drifting.items()], _LISTED)
        yield (
            f"The chains' average is still drifting, by this many standard deviations in {worst}. Raise "
            "inference.warmup, or leave it unset and raise inference.max_seconds; more chains will not help."
        )
    for key, limit, fault, advice in _limits(settings):
        rhats = {name: found[key] or 0 for name, found in figures.items()}
        if high := sorted((name for name in rhats if rhats[name] > limit), key=lambda name: -rhats[name]):
            worst = listing([f"{name} ({rhats[name]:.2f})" for name in high], _LISTED)
            yield f"{fault} is above {limit:.2f} for {worst}. {advice}"
    sizes = {name: _effective_draws(found, settings) for name, found in figures.items()}
    if low := sorted((name for name in sizes if sizes[name] < MIN_ESS), key=sizes.__getitem__):
        worst = listing([f"{name} ({sizes[name]:.0f})" for name in low], _LISTED)
        yield (
            f"The draws are worth fewer than {MIN_ESS} independent ones for {worst}, so estimates and intervals are "
            "rough. Raise inference.draws, or extend the run with resume."
        )


def shortfall(figures: Mapping[str, Figures], settings: Mapping[str, Any]) -> float:
    """About how many times longer the chains would have to be for the verdict."""
    for_size = [MIN_ESS / max(1, _effective_draws(found, settings)) for found in figures.values()]
    limits = _limits(settings)
    for_rhat = [((found[key] or 1) - 1) / (limit - 1) for found in figures.values() for key, limit, *_ in limits]
    return max(for_size + for_rhat)


def _limits(settings: Mapping[str, Any]) -> list[tuple[str, float, str, str]]:
    """Each R-hat that is judged: its key and limit, what it means to pass that, and what to do then."""
    if not (superchains := settings.get("superchains")):
        advice = "Do not rely on the results yet; run longer, with more inference.warmup or inference.draws."
        return [("rhat", MAX_RHAT, "The chains disagree: R-hat", advice)]
    return [
        (
            "rhat_nested",
            max_nested_rhat(settings["chains"], superchains),
            "The superchains have not forgotten their starts: nested R-hat",
            "Raise inference.warmup; more chains will not help.",
        ),
        (
            "rhat",
            MAX_RHAT_OF_SHORT_CHAINS,
            "The chains move too little for nested R-hat to be trusted: plain R-hat",
            "Raise inference.draws or inference.thin, with fewer chains if time is short.",
        ),
    ]


def _effective_draws(figures: Figures, settings: Mapping[str, Any]) -> float:
    """Short chains cannot estimate their own autocorrelation, but each is worth at least one draw."""
    at_least: int = settings["chains"] if settings.get("superchains") else 0
    return max(at_least, min(figures["ess_bulk"] or 0, figures["ess_tail"] or 0))
