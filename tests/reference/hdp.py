"""The prior of labels under a truncated HDP, by summing over the numbers of tables."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special

import torchpart as tp


def nodes(prior, count=40):
    """Quadrature points and weights for a hyperparameter, fixed or Gamma."""
    if not isinstance(prior, tp.Gamma):
        return np.array([prior]), np.ones(1)
    points, weights = special.roots_genlaguerre(count, prior.shape - 1)
    return points / prior.rate, weights / weights.sum()


@cache
def stirling(items, tables):
    if items == 0 or tables == 0:
        return int(items == tables)
    return stirling(items - 1, tables - 1) + (items - 1) * stirling(items - 1, tables)


@cache
def _stick_moment(powers, prior):
    """E Π β_k^m_k, where the last stick takes all that is left."""
    top, weights = nodes(prior)
    for place, power in enumerate(powers[:-1]):
        weights = weights * top * special.beta(1 + power, top + sum(powers[place + 1 :]))
    return weights.sum()


@cache
def _probability(counts, concentration, top_concentration, shared):
    counts, (alpha, weights), total = np.array(counts), nodes(concentration), 0.0
    for tables in product(*(range(min(1, count), count + 1) for count in counts.flat)):
        ways = np.prod([stirling(*cell) for cell in zip(counts.flat, tables, strict=True)])
        tables = np.reshape(tables, counts.shape)
        terms = alpha ** tables.sum(1)[:, None] / special.poch(alpha, counts.sum(1)[:, None])  # [vector, node]
        of_alpha = terms.prod(0) @ weights if shared else (terms @ weights).prod()
        total += ways * of_alpha * _stick_moment(tuple(tables.sum(0)), top_concentration)
    return total


def log_prior(model, vectors, labels, shared=True):
    """Of `labels`, each from the weight vector in `vectors`. A random α is `shared`, or one for each vector."""
    counts = sorted(
        tuple(np.bincount(labels[vectors == vector], minlength=model.max_clusters)) for vector in set(vectors)
    )
    return np.log(_probability(tuple(counts), model.concentration, model.top_concentration, shared))
