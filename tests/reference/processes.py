"""The priors of partitions under the Pitman-Yor, Griffiths-Milne and logit stick-breaking processes."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

from tests.reference import hdp
from tests.reference.grouped import normal_grid


def restaurant(labels, alpha, discount=0.0):
    """By seating the items one at a time. `alpha` may be an array."""
    sizes, chance = {}, np.ones_like(alpha, float)
    for seated, label in enumerate(labels):
        chance = (
            chance * (sizes[label] - discount if label in sizes else alpha + len(sizes) * discount) / (alpha + seated)
        )
        sizes[label] = sizes.get(label, 0) + 1
    return chance


def pitman_yor(model, labels, power=0):
    """With a `power` of 1, it is multiplied by α under the integral."""
    alpha, weights = hdp.nodes(model.concentration)
    return (restaurant(labels, alpha, model.discount) * alpha**power) @ weights


@cache
def _specific_weights(theta, share):
    """[group, node]: two groups' w = T_j / (T_0 + T_j), at equally likely nodes."""
    quantiles = (np.arange(300) + 0.5) / 300
    first, rest = stats.beta.ppf(quantiles, theta * share, theta * (1 - share))[:, None], quantiles
    odds = stats.betaprime.ppf(rest, theta * share, theta)  # of T_2 to T_0 + T_1
    return np.stack(np.broadcast_arrays(first, odds / (odds + 1 - first))).reshape(2, -1)


@cache
def _moment(theta, share, specific, sizes):
    w, specific, sizes = _specific_weights(theta, share), np.array(specific)[:, None], np.array(sizes)[:, None]
    return (w**specific * (1 - w) ** (sizes - specific)).prod(0).mean()


def griffiths_milne(model, group, labels, power=0):
    """For two groups, summed over which of the clusters are a group's own."""
    total, share = 0.0, model.specific_share
    choices = [(False, True) if len(set(group[labels == k])) == 1 else (False,) for k in range(labels.max() + 1)]
    for is_specific, (theta, weight) in product(
        product(*choices), zip(*hdp.nodes(model.concentration, 14), strict=True)
    ):
        process = np.array(is_specific)[labels] * (1 + group)
        seatings = [restaurant(labels[process == at], theta * (share if at else 1 - share)) for at in range(3)]
        counts = tuple(np.bincount(process, minlength=3)[1:]), tuple(np.bincount(group))
        total += weight * theta**power * np.prod(seatings) * _moment(theta, share, *counts)
    return total


def logit_sticks(model, x, labels):
    """Of the labels themselves, for one covariate."""
    grid, weights = normal_grid(2, 40)
    coefficients = np.array(model.coefficients.mean) + np.sqrt(model.coefficients.variance) * grid
    stops = special.expit(coefficients[:, :1] + coefficients[:, 1:] * (x - model.coefficients.centre))
    by_stick = [
        stops[:, labels == stick].prod(1) * (1 - stops[:, labels > stick]).prod(1) @ weights
        for stick in range(model.max_clusters - 1)
    ]
    return np.prod(by_stick)


def regression_log_marginal(kernel, x, y, all_x):
    """As a multivariate t density."""
    z = (x - all_x.mean()) / all_x.std(ddof=1)
    covariance = np.eye(len(y)) + 1 / kernel.mean_precision + np.outer(z, z) / kernel.slope_precision
    freedom = kernel.degrees_of_freedom
    return stats.multivariate_t.logpdf(y, np.full(len(y), kernel.mean), covariance * kernel.scale / freedom, freedom)
