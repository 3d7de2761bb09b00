"""Laws of one partition of items, which may fall into groups, and of its number of clusters.

For the HMFM, given M, the paper's integral over one variable for each group is a product of integrals in one dimension.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy
from scipy.special import gammaln, logsumexp

from torchpart.errors import InputError
from torchpart.laws.numerics import (
    cells,
    codes,
    enumerable,
    log_falling,
    log_product,
    log_rising,
    log_stirling,
    partitions,
    per_group,
    poisson_components,
    quantile_nodes,
)
from torchpart.settings import array_of, integer, number, one_of, positive

MAX_TERMS = 20_000
MAX_ITEMS = 20_000
_count = integer(1, MAX_ITEMS)


def dp(labels: Any, concentration: float) -> float:
    """The Dirichlet process, or Chinese restaurant process."""
    return dp_of_cells(cells(labels), positive("concentration", concentration))


def dirichlet(labels: Any, components: int, concentration: float) -> float:
    """Weights that are Dirichlet(`concentration`, ..., `concentration`) on this many `components`."""
    return _shared_atoms(cells(labels), integer(1)("components", components), positive("concentration", concentration))


def fisan(
    labels: Any,
    groups: Any,
    atoms: int,
    atom_concentration: float,
    group_concentration: float,
    group_labels: Any = None,
) -> float:
    """fiSAN. With `group_labels`, one for each group in order of appearance, the joint law of both partitions."""
    of_rows = _of_shared_atoms(atoms, atom_concentration)
    return _nested(cells(labels, groups), group_labels, lambda clusters: dp(clusters, group_concentration), of_rows)


def fsan(
    labels: Any,
    groups: Any,
    atoms: int,
    atom_concentration: float,
    group_components: int,
    group_concentration: float,
    group_labels: Any = None,
) -> float:
    """fSAN. `group_labels` are as in `fisan`."""
    of_rows = _of_shared_atoms(atoms, atom_concentration)
    of_groups = partial(dirichlet, components=group_components, concentration=group_concentration)
    return _nested(cells(labels, groups), group_labels, of_groups, of_rows)


def ndp(
    labels: Any, groups: Any, atom_concentration: float, group_concentration: float, group_labels: Any = None
) -> float:
    """The nested Dirichlet process. `group_labels` are as in `fisan`."""
    of_rows = partial(dp_of_cells, concentration=positive("atom_concentration", atom_concentration))
    return _nested(cells(labels, groups), group_labels, lambda clusters: dp(clusters, group_concentration), of_rows)


def hdp(labels: Any, groups: Any, concentration: Any, top_concentration: float) -> float:
    """The hierarchical Dirichlet process. `concentration` is one number, or one for each group."""
    return _hdp(cells(labels, groups), concentration, top_concentration)


def shdp(labels: Any, groups: Any, concentration: Any, top_concentration: float, signs: Any = None) -> float:
    """The symmetric HDP's errors, in which an atom and its mirror image are two clusters.

    With `signs`, one for each item, `labels` name the mirrored pairs, and the law is that of the pairs and the signs.
    """
    table = cells(labels, groups)
    if signs is not None:
        if len(cells(labels, signs)) > 2:
            raise InputError("signs must take at most two values.")
        return float(_hdp(table, concentration, top_concentration) - table.sum() * np.log(2))
    enumerable(table.shape[1], "clusters")
    terms = [
        _hdp(np.stack([table[:, pair].sum(1) for pair in pairs], 1), concentration, top_concentration)
        + len(pairs) * np.log(2)
        for pairs in _matchings(list(range(table.shape[1])))
    ]
    return float(logsumexp(terms) - table.sum() * np.log(2))


def locations(labels: Any, prior: str = "ordered", concentration: float = 1.0) -> float:
    """The symmetric HDP's partition of the groups, in their order, under its `location_prior`."""
    label = codes("labels", labels)
    omega = positive("concentration", concentration)
    if one_of("ordered", "dp", "uniform")("prior", prior) == "dp":
        return dp(label, omega)
    if (np.diff(label) < 0).any():
        return -np.inf
    if prior == "uniform":
        return float((1 - len(label)) * np.log(2))
    totals = [0.0]  # over the partitions of the first so many groups, by where the last run starts
    for end in range(1, len(label) + 1):
        totals.append(logsumexp(totals + gammaln(end - np.arange(end))) + np.log(omega))
    return float((np.log(omega) + gammaln(np.bincount(label))).sum() - totals[-1])


def predictive(law: Callable[..., float], labels: Any, groups: Any, group: Any, **hyperparameters: Any) -> np.ndarray:
    """Under a `law` of grouped items, such as `hmfm` or `nifpp`: the probabilities that one more item of `group` joins
    each cluster, in order of appearance, and lastly a new one.
    """
    label = codes("labels", labels)
    longer = [*np.asarray(groups).tolist(), group]
    logs = np.array([law([*label, choice], longer, **hyperparameters) for choice in range(label.max() + 2)])
    return np.exp(logs - logsumexp(logs))


def dp_of_cells(table: np.ndarray, concentration: float) -> float:
    """A Dirichlet process for each row of `table`, with atoms of its own."""
    if ((table > 0).sum(0) > 1).any():
        return -np.inf
    return float((np.log(concentration) + gammaln(table.sum(0))).sum() - log_rising(concentration, table.sum(1)).sum())


def _of_shared_atoms(atoms: int, shape: float) -> Callable[[np.ndarray], float]:
    return partial(_shared_atoms, atoms=integer(1)("atoms", atoms), shape=positive("atom_concentration", shape))


def _shared_atoms(table: np.ndarray, atoms: int, shape: float) -> float:
    weights = log_rising(shape, table).sum() - log_rising(atoms * shape, table.sum(1)).sum()
    return float(log_falling(atoms, table.shape[1]) + weights)


def _nested(
    table: np.ndarray, given: Any, of_groups: Callable[[Any], float], of_rows: Callable[[np.ndarray], float]
) -> float:
    if given is None:
        enumerable(len(table), "groups")
    elif len(given := codes("group_labels", given)) != len(table):
        raise InputError(f"group_labels must have one entry for each of the {len(table)} groups.")
    terms = [
        of_groups(clusters) + of_rows((np.arange(max(clusters) + 1)[:, None] == clusters) @ table)
        for clusters in (partitions(len(table)) if given is None else [given])
    ]
    return float(logsumexp(terms))


def _hdp(table: np.ndarray, concentration: Any, top_concentration: float) -> float:
    """The sum over the numbers of tables is a product of polynomials, whose powers count the tables."""
    alpha = per_group("concentration", concentration, len(table))
    top = positive("top_concentration", top_concentration)
    by_cluster = []
    for counts in table.T:
        pairs = zip(counts, alpha, strict=True)
        polynomials = (log_stirling(count) + np.arange(count + 1) * np.log(each) for count, each in pairs)
        log_tables = reduce(log_product, polynomials)
        by_cluster.append(log_tables + np.log(top) + gammaln(np.arange(len(log_tables)).clip(min=1)))
    terms = reduce(log_product, by_cluster)
    return float(logsumexp(terms - log_rising(top, np.arange(len(terms)))) - log_rising(alpha, table.sum(1)).sum())


def _matchings(items: list[int]) -> Iterator[list[list[int]]]:
    """Every way to leave each item alone or pair it with another."""
    if not items:
        yield []
        return
    for partner in items:
        pair = sorted({items[0], partner})
        yield from ([pair, *rest] for rest in _matchings([item for item in items if item not in pair]))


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
