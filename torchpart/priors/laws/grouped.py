"""Laws of one partition of items, which may fall into groups."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from torchpart.errors import InputError
from torchpart.priors.laws.numerics import (
    cells,
    codes,
    enumerable,
    log_falling,
    log_product,
    log_rising,
    log_stirling,
    partitions,
    per_group,
)
from torchpart.settings import integer, one_of, positive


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
    atoms = integer(1)("atoms", atoms)
    shape = positive("atom_concentration", atom_concentration)
    of_rows = partial(_shared_atoms, atoms=atoms, shape=shape)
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
    atoms = integer(1)("atoms", atoms)
    shape = positive("atom_concentration", atom_concentration)
    of_rows = partial(_shared_atoms, atoms=atoms, shape=shape)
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
