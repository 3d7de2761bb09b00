"""The HMFM, the HDP and the s-HDP, summed over every partition of a few items."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

import torchpart as tp
from tests.reference import hdp
from tests.reference.kernels import log_marginal
from tests.reference.partitions import all_partitions


def all_labels(slots, items):
    return np.array(list(product(range(slots), repeat=items)))


def log_likelihoods(kernel, y, item, states):
    """`item` says which item each row of y belongs to."""
    of_rows = cache(lambda rows: log_marginal(kernel, y[list(rows)]))
    return np.array([sum(of_rows(tuple(np.flatnonzero(state[item] == k))) for k in set(state)) for state in states])


def _law(given, components, rate):
    if isinstance(given, tp.BetaNegativeBinomial):
        return stats.betanbinom.pmf(components - 1, given.size, given.a, given.b)
    if isinstance(given, list):
        return np.array(given)[components - 1]
    return stats.poisson.pmf(components - 1, rate) if given is None else 1.0 * (components == given)


def hmfm_prior(model, group, labels, weigh=lambda rate, gamma, components: 1):
    """The probability of a partition. `weigh` multiplies the integrand, for moments; its γ is the first group's."""
    total, clusters = 0.0, labels.max() + 1
    for rate, weight in zip(*hdp.nodes(model.component_rate or 1.0), strict=True):
        gamma, weights = hdp.nodes(model.concentration)
        gamma = gamma / rate if isinstance(model.concentration, tp.Gamma) else gamma
        components = np.arange(clusters, model.max_components + 1)
        term = _law(getattr(model, "components", None), components, rate) * special.perm(components, clusters)
        for index in np.unique(group):
            sizes = np.bincount(labels[group == index])
            ratio = special.poch(gamma, sizes[:, None]).prod(0) / special.poch(components[:, None] * gamma, sizes.sum())
            term = term * ((ratio * (weigh(rate, gamma, components[:, None]) if index == 0 else 1)) @ weights)
        total += weight * term.sum()
    return total


def univariate_marginal(kernel, y):
    """The log density [...] of the rows y [..., row] of one cluster, under the one-variable Gaussian kernel."""
    count, centred = y.shape[-1], y - kernel.mean
    precision, freedom = kernel.mean_precision + count, kernel.degrees_of_freedom
    scale = kernel.scale + (centred**2).sum(-1) - centred.sum(-1) ** 2 / precision
    gammas = special.gammaln((freedom + count) / 2) - special.gammaln(freedom / 2)
    constants = np.log(kernel.mean_precision / precision) - count * np.log(np.pi) + freedom * np.log(kernel.scale)
    return gammas + (constants - (freedom + count) * np.log(scale)) / 2


def normal_grid(dimension, count):
    points, weights = special.roots_hermitenorm(count)
    index = all_labels(count, dimension)
    return points[index], (weights / weights.sum())[index].prod(1)


def regression_likelihoods(model, y, x, group, item, states):
    """[state, node], the slopes [node, group] and their weights, for one covariate."""
    grid, weights = normal_grid(group.max() + 1, 70)
    slopes = model.coefficients.mean + model.coefficients.variance**0.5 * grid
    residuals = y - slopes[:, group] * x
    by_state = [
        sum(univariate_marginal(model.kernel, residuals[:, state[item] == k]) for k in set(state)) for state in states
    ]
    return np.exp(by_state), slopes, weights


def _location_priors(model, groups):
    """The groups' partitions, and their probabilities [partition, node] at each quadrature node of ω."""
    partitions = [
        state for state in all_partitions(groups) if model.location_prior == "dp" or (np.diff(state) >= 0).all()
    ]
    omega, weights = hdp.nodes(model.location_concentration)
    scores = np.array([omega ** (state.max() + 1) * special.gamma(np.bincount(state)).prod() for state in partitions])
    scores = np.ones_like(scores) if model.location_prior == "uniform" else scores
    return np.array(partitions), scores / scores.sum(0), weights


def _response(model, y, group, partitions):
    """[groups' partition, subjects' partition]: the joint density of one response, which may have gaps."""
    size, seen = model.max_clusters, ~np.isnan(y)
    subjects = all_partitions(len(y))
    place = {tuple(state): index for index, state in enumerate(subjects)}
    joint = np.zeros((len(partitions), len(subjects)))
    for row, partition in zip(joint, partitions, strict=True):
        grid, weights = normal_grid(partition.max() + 1, 26)
        errors = y - model.location_variance**0.5 * grid[:, partition[group]]
        of_rows = cache(lambda rows, signs, errors=errors: univariate_marginal(model.kernel, errors[:, rows] * signs))
        for labels in all_labels(2 * size, len(y)):
            atom, sign = labels % size, 1 - 2 * (labels // size)
            members = [np.flatnonzero((atom == k) & seen) for k in range(size)]
            density = np.exp(sum(of_rows(tuple(rows), tuple(sign[rows])) for rows in members if len(rows))) @ weights
            first_seen = list(dict.fromkeys(labels))
            prior = np.exp(hdp.log_prior(model, group, atom, shared=False))
            row[place[tuple(first_seen.index(label) for label in labels)]] += density * prior
    return joint, subjects


def enumerate_symmetric(model, y, group):
    """For two responses, y [row, 2]."""
    partitions, priors, weights = _location_priors(model, group.max() + 1)
    (first, subjects), (second, _) = (_response(model, response, group, partitions) for response in y.T)
    joint = np.einsum("an,bn,n,ai,bj->abij", priors, priors, weights, first, second)
    index = np.indices(joint.shape).reshape(4, -1).T
    return {"groups": partitions[index[:, :2]], "observations": subjects[index[:, 2:]]}, np.log(joint.ravel())
