"""Laws of several partitions of the same units.

For views, `labels` are [view, unit], and `parents` lists each view's parent, with None for the root. The default is a
chain. The hyperparameters are the same in every view.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, xlog1py, xlogy

from torchpart.errors import InputError
from torchpart.priors.laws.finite import hmfm
from torchpart.priors.laws.grouped import dp, dp_of_cells, hdp
from torchpart.priors.laws.numerics import cells, enumerable, log_falling, log_product, log_rising
from torchpart.settings import positive, probability

Parents = Sequence[int | None] | None


def thdp(labels: Any, concentration: float, top_concentration: float, parents: Parents = None) -> float:
    """The telescopic HDP."""
    alpha = positive("concentration", concentration)
    return _over_the_tree(labels, parents, lambda child, above: hdp(child, above, alpha, top_concentration))


def unique_atom(
    labels: Any, component_rate: float, concentration: float, change_probability: float, parents: Parents = None
) -> float:
    """The unique-atom model."""
    omega = probability("change_probability", change_probability)

    def step(child: Any, above: Any) -> float:
        fresh = hmfm(child, None, component_rate, concentration)
        if above is None:
            return fresh
        table = cells(child, above)
        is_same = np.count_nonzero(table) == min(table.shape) == max(table.shape)
        return float(logsumexp([fresh, 0], b=[omega, (1 - omega) * is_same]))

    return _over_the_tree(labels, parents, step)


def edp(labels: Any, concentration: float, parents: Parents = None) -> float:
    """The enriched Dirichlet process."""
    alpha = positive("concentration", concentration)
    return _over_the_tree(labels, parents, lambda child, above: dp_of_cells(cells(child, above), alpha))


def trpm_transition(labels: Any, before: Any, concentration: float, persistence: float) -> float:
    """The tRPM's law of the next partition, given the one `before`, summed over which units stay.

    Both partitions must agree on those units, so they lie in cells of the cross-table that share no row or column.
    """
    table, alpha = cells(labels, before), probability("persistence", persistence)
    table, mass, units = max(table, table.T, key=len), positive("concentration", concentration), int(table.sum())
    enumerable(table.shape[1], "clusters")
    sums = {0: np.zeros(1)}  # for each set of columns in use, a polynomial whose powers count the units that stay
    for row in table:
        for used, before_row in list(sums.items()):
            for column in (candidate for candidate in np.flatnonzero(row).tolist() if not used >> candidate & 1):
                staying = np.arange(1, row[column] + 1)
                ways = log_falling(row[column], staying) - gammaln(staying + 1) - gammaln(staying) - np.log(mass)
                term, key = log_product(before_row, np.append(-np.inf, ways))[: units + 1], used | 1 << column
                padded = np.pad(term, (0, units + 1 - len(term)), constant_values=-np.inf)
                sums[key] = np.logaddexp(padded, sums.get(key, -np.inf))
    staying = np.arange(units + 1)
    weights = xlogy(staying, alpha) + xlog1py(units - staying, -alpha) + log_rising(mass, staying)
    terms = np.concatenate([log_sums + weights[: len(log_sums)] for log_sums in sums.values()])
    return float(dp(labels, mass) + logsumexp(terms))


def _over_the_tree(labels: Any, parents: Parents, step: Callable[[Any, Any], float]) -> float:
    views = list(labels)
    parents = [None, *range(len(views) - 1)] if parents is None else list(parents)
    reached: set[int | None] = {None}
    for _ in views:
        reached |= {view for view, parent in enumerate(parents) if parent in reached}
    if len(parents) != len(views) or parents.count(None) != 1 or len(reached) <= len(views):
        raise InputError("parents must give each view's parent, by its index, with None for the one root of a tree.")
    above = [None if parent is None else views[parent] for parent in parents]
    return sum(map(step, views, above))
