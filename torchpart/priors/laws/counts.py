"""The prior number of clusters. Each law is an array of the log probabilities of 0, 1, 2, ... clusters."""

from functools import reduce
from typing import Any

import numpy as np
import scipy
from scipy.special import logsumexp

from torchpart.errors import InputError
from torchpart.priors.laws.numerics import log_product, log_rising, log_stirling, per_group, poisson_components
from torchpart.settings import array_of, integer, number, positive

MAX_ITEMS = 20_000
_count = integer(1, MAX_ITEMS)


def dp_clusters(items: int, concentration: float) -> np.ndarray:
    """Under the Dirichlet process, and so at each time of the tRPM."""
    alpha, items = positive("concentration", concentration), _count("items", items)
    return log_stirling(items) + np.arange(items + 1) * np.log(alpha) - log_rising(alpha, items)


def hdp_clusters(sizes: Any, concentration: Any, top_concentration: float) -> np.ndarray:
    """Under the HDP, for groups of these `sizes`."""
    sizes, top = _sizes(sizes), positive("top_concentration", top_concentration)
    tables = reduce(log_product, map(dp_clusters, sizes, per_group("concentration", concentration, len(sizes))))
    law, given = np.full(len(tables), -np.inf), np.zeros(1)
    for count in range(1, len(tables)):
        joins = np.log((count - 1) / top) if count > 1 else -np.inf
        given = np.logaddexp(np.append(given + joins, -np.inf), np.append(-np.inf, given)) - np.log1p((count - 1) / top)
        law[: count + 1] = np.logaddexp(law[: count + 1], tables[count] + given)
    return law


def hmfm_clusters(sizes: Any, component_rate: float, concentration: Any) -> np.ndarray:
    """Under the HMFM, for any number of groups. Given M, the components that a group uses are a random subset."""
    sizes, rate = _sizes(sizes), positive("component_rate", component_rate)
    gammas, numbers = per_group("concentration", concentration, len(sizes)), poisson_components(rate)
    if len(numbers) * len(sizes) * min(numbers[-1], sum(sizes)) ** 3 > 10**9:
        raise InputError("the exact law is too costly for so many groups and components. Prior simulates it.")
    law = np.full(max(sum(sizes), numbers[-1]) + 1, -np.inf)
    for components in numbers:
        used = np.arange(min(components, sum(sizes)) + 1)
        # [so far, the group's own, in all]
        so_far, of_group = used[:, None, None], used[:, None]
        overlaps = scipy.stats.hypergeom.logpmf(so_far + of_group - used, components, so_far, of_group)
        log_chances = np.where(used == 0, 0, -np.inf)
        for size, gamma in zip(sizes, gammas, strict=True):
            joint = log_chances[:, None, None] + _local(size, components, gamma)[of_group] + overlaps
            log_chances = logsumexp(joint, (0, 1))
        law[used] = np.logaddexp(law[used], log_chances + scipy.stats.poisson.logpmf(components - 1, rate))
    return law[: sum(sizes) + 1]


def concentration_for(clusters: float, items: int, components: int | None = None) -> float:
    """The concentration under which this many `items` have this expected number of `clusters`: that of a Dirichlet
    process or, with `components`, of a symmetric Dirichlet law on so many.
    """
    items, size = integer(2)("items", items), None if components is None else integer(2)("components", components)

    def excess(log_concentration: float) -> float:
        concentration, earlier = np.exp(log_concentration), np.arange(items)
        if size is None:
            return float((concentration / (concentration + earlier)).sum()) - clusters
        return float(-size * np.expm1(np.log1p(-concentration / (size * concentration + earlier)).sum())) - clusters

    clusters = number("clusters", clusters)
    if not excess(-30) < 0 < excess(30):
        raise InputError(f"clusters must be above 1 and below {clusters + excess(30):.6g}, not {clusters}.")
    return float(np.exp(scipy.optimize.brentq(excess, -30, 30, xtol=1e-13)))


def _sizes(sizes: Any) -> list[int]:
    listed = np.atleast_1d(array_of(_count)("sizes", sizes)).ravel().tolist()
    _count("the sum of sizes", sum(listed))
    return listed


def _local(items: int, components: int, gamma: float) -> np.ndarray:
    """How many of the components one group uses."""
    used = np.arange(components + 1)
    law = np.where(used == 0, 0, -np.inf)
    with np.errstate(divide="ignore"):
        for earlier in range(items):
            opening = np.roll(law + np.log((components - used) * gamma), 1)
            law = np.logaddexp(law + np.log(earlier + used * gamma), opening) - np.log(earlier + components * gamma)
    return law
