"""The telescopic models, summed over every labelling of a few units."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

import torchpart as tp
from tests.reference import hdp
from tests.reference.grouped import all_labels, hmfm_prior
from tests.reference.kernels import log_marginal, normal_wishart_posterior
from tests.reference.partitions import all_partitions


def log_marginal_with_gaps(kernel, y):
    """Under a full covariance, only one row may have gaps beside values."""
    y = y[~np.isnan(y).all(1)]
    if kernel.name != "gaussian":
        return sum(log_marginal(kernel, column[~np.isnan(column), None]) for column in y.T)
    whole = y[~np.isnan(y).any(1)]
    total = log_marginal(kernel, whole)
    for row in y[np.isnan(y).any(1)]:
        assert len(whole) == len(y) - 1
        seen, (mean, shape, freedom) = ~np.isnan(row), student(kernel, whole)
        total += stats.multivariate_t.logpdf(row[seen], mean[seen], shape[np.ix_(seen, seen)], freedom)
    return total


def student(kernel, rows):
    """The location, shape and degrees of freedom of the next row's law."""
    precision, freedom, mean, scale = normal_wishart_posterior(kernel, rows, np.ones(len(rows)))
    freedom = freedom - rows.shape[1] + 1
    return mean, scale * (precision + 1) / (precision * freedom), freedom


def view_likelihoods(kernel, y, states):
    of_rows = cache(lambda rows: log_marginal_with_gaps(kernel, y[list(rows)]))
    return np.array([sum(of_rows(tuple(np.flatnonzero(state == k))) for k in set(state)) for state in states])


def _over_the_tree(model, views, states, root, transition):
    """`root` [state] and `transition` [parent's state, state] are log priors."""
    index, names = all_labels(len(states), len(views)), list(views)
    total = 0.0
    for at, (name, y) in enumerate(views.items()):
        total += view_likelihoods((model.kernels or {}).get(name, model.kernel), y, states)[index[:, at]]
        parent = model.parents.get(name)
        total += root[index[:, at]] if parent is None else transition[index[:, names.index(parent)], index[:, at]]
    return {"units": states[index]}, total


def enumerate_thdp(model, views):
    units = len(next(iter(views.values())))
    states = all_labels(model.max_clusters, units)
    transition = np.array([[hdp.log_prior(model, parent, state) for state in states] for parent in states])
    return _over_the_tree(model, views, states, transition[0], transition)


def enumerate_unique_atom(model, views):
    """The partitions and their log posterior, and the joint posterior [the children's Z, state]."""
    units = len(next(iter(views.values())))
    states = np.array([state for state in all_partitions(units) if state.max() < model.max_components])
    fresh = np.array([hmfm_prior(model, np.zeros(units), state) for state in states])
    fresh, omega, edges = fresh / fresh.sum(), model.change_probability, len(model.parents)
    labels, rest = _over_the_tree(model, views, states, np.log(fresh), np.zeros((len(states),) * 2))
    index, names, joint = all_labels(len(states), len(views)), list(views), []
    for changes in product((0, 1), repeat=edges):
        if isinstance(omega, tp.Beta):
            prior = special.beta(omega.a + sum(changes), omega.b + edges - sum(changes))
        else:
            prior = omega ** sum(changes) * (1 - omega) ** (edges - sum(changes))
        for changed, (child, parent) in zip(changes, model.parents.items(), strict=True):
            of_child = index[:, names.index(child)]
            prior = prior * (fresh[of_child] if changed else of_child == index[:, names.index(parent)])
        joint.append(prior * np.exp(rest))
    joint = np.array(joint) / np.sum(joint)
    return labels, np.log(joint.sum(0)), joint
