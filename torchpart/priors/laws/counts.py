"""The prior number of clusters. Each law is an array of the log probabilities of 0, 1, 2, ... clusters.

Given M, the paper's integral over one variable for each group is a product of integrals in one dimension.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy
from scipy.special import gammaln, logsumexp

from torchpart.errors import InputError
from torchpart.priors.laws.numerics import (
    cells,
    log_falling,
    log_product,
    log_rising,
    log_stirling,
    per_group,
    poisson_components,
    quantile_nodes,
)
from torchpart.settings import array_of, integer, number, positive

MAX_TERMS = 20_000
MAX_ITEMS = 20_000
_count = integer(1, MAX_ITEMS)


def hmfm(labels: Any, groups: Any, component_rate: float, concentration: Any) -> float:
    """M - 1 is Poisson, and the weights are Dirichlet, with one `concentration` or one for each group.

    With `groups=None` it is the mixture of finite mixtures.
    """
    table = cells(labels, groups)
    rate = positive("component_rate", component_rate)
    gamma, clusters = per_group("concentration", concentration, len(table)), table.shape[1]
    numbers = poisson_components(rate, clusters)
    terms = scipy.stats.poisson.logpmf(numbers - 1, rate) + log_falling(numbers, clusters)
    terms -= log_rising(numbers[:, None] * gamma, table.sum(1)).sum(1)
    return float(logsumexp(terms) + log_rising(gamma[:, None], table).sum())


def nifpp(labels: Any, groups: Any, components: Any, weights: Any) -> float:
    """The general form, a vector of normalised independent finite point processes, by quadrature.

    `components` is the law of M on 1, 2, ..., and `weights` that of an unnormalised weight, or a list with one for each
    group. All are frozen SciPy distributions, such as `poisson(3, loc=1)` and `lognorm(1)`.
    """
    table = cells(labels, groups)
    laws = list(weights) if isinstance(weights, Sequence) else [weights] * len(table)
    if not hasattr(components, "logpmf") or components.support()[0] < 1:
        raise InputError("components must be a frozen SciPy distribution on 1, 2, ..., such as poisson(3, loc=1).")
    if len(laws) != len(table) or not all(hasattr(law, "logpdf") and law.support()[0] >= 0 for law in laws):
        raise InputError("weights must be a frozen SciPy distribution of positive numbers, or one for each group.")
    clusters = table.shape[1]
    if not (most := components.isf(1e-12)) <= MAX_TERMS:
        raise InputError(f"the law of the components has too long a tail: it passes {MAX_TERMS:,} too often.")
    numbers = np.arange(clusters, clusters + int(most) + 20)
    terms = components.logpmf(numbers) + log_falling(numbers, clusters)
    for counts, law in zip(table, laws, strict=True):
        terms += _log_moments(counts[counts > 0], numbers, law)
    return float(logsumexp(terms))


def _log_moments(counts: np.ndarray, numbers: np.ndarray, law: Any) -> np.ndarray:
    """log E Π w^counts for each number of components, as ∫ u^(n-1) / Γ(n) ψ(u)^(M-K) Π κ(u, count) du."""
    points, chances = quantile_nodes(law, 801)
    with np.errstate(divide="ignore"):
        log_points = np.log(points / law.median())
    steps, width = np.linspace(-6.5, 6.5, 1301, retstep=True)
    log_u = np.sinh(steps)
    log_widths = np.log(np.cosh(steps) * width)
    scaled = np.clip(log_u[:, None] + log_points, -1000, 700)

    def transform(count: int) -> np.ndarray:
        """log u^count κ(u, count)"""
        return logsumexp(count * scaled - np.exp(scaled) + np.log(chances), 1)

    transforms = {count: transform(count) for count in {0, 1, *counts.tolist()}}
    if abs(logsumexp(transforms[1] + log_widths)) > 1e-4:  # a lone component has all the weight
        raise InputError("the law of the weights is too spread out for the quadrature.")
    of_counts = sum(transforms[count] for count in counts.tolist()) + log_widths - gammaln(counts.sum())
    return np.array([logsumexp(of_counts + (number - len(counts)) * transforms[0]) for number in numbers])


def dp_clusters(items: int, concentration: float) -> np.ndarray:
    """Under the Dirichlet process, and so at each time of the tRPM."""
    alpha = positive("concentration", concentration)
    items = _count("items", items)
    return log_stirling(items) + np.arange(items + 1) * np.log(alpha) - log_rising(alpha, items)


def hdp_clusters(sizes: Any, concentration: Any, top_concentration: float) -> np.ndarray:
    """Under the HDP, for groups of these `sizes`."""
    sizes = _sizes(sizes)
    top = positive("top_concentration", top_concentration)
    tables = reduce(log_product, map(dp_clusters, sizes, per_group("concentration", concentration, len(sizes))))
    law = np.full(len(tables), -np.inf)
    given = np.zeros(1)
    for count in range(1, len(tables)):
        joins = np.log((count - 1) / top) if count > 1 else -np.inf
        given = np.logaddexp(np.append(given + joins, -np.inf), np.append(-np.inf, given)) - np.log1p((count - 1) / top)
        law[: count + 1] = np.logaddexp(law[: count + 1], tables[count] + given)
    return law


def hmfm_clusters(sizes: Any, component_rate: float, concentration: Any) -> np.ndarray:
    """Under the HMFM, for any number of groups. Given M, the components that a group uses are a random subset."""
    sizes = _sizes(sizes)
    rate = positive("component_rate", component_rate)
    gammas = per_group("concentration", concentration, len(sizes))
    numbers = poisson_components(rate)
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
    items = integer(2)("items", items)
    size = None if components is None else integer(2)("components", components)

    def excess(log_concentration: float) -> float:
        concentration = np.exp(log_concentration)
        earlier = np.arange(items)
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
