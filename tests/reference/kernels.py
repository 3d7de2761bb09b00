"""Each kernel's marginal likelihood, as a product of one-step predictive densities."""

import numpy as np
from scipy import stats


def normal_wishart_posterior(kernel, y, weights):
    """κ, ν, the mean and Ψ given weighted rows. The kernel's mean and scale are numbers."""
    dimension, count = y.shape[1], weights.sum()
    average = weights @ y / max(count, 1e-300)
    offset = average - kernel.mean
    precision = kernel.mean_precision + count
    scale = kernel.scale * np.eye(dimension) + (weights[:, None] * (y - average)).T @ (y - average)
    scale += kernel.mean_precision * count / precision * np.outer(offset, offset)
    return precision, kernel.degrees_of_freedom + count, kernel.mean + count / precision * offset, scale


def _gaussian(kernel, earlier, row):
    precision, freedom, mean, scale = normal_wishart_posterior(kernel, earlier, np.ones(len(earlier)))
    freedom = freedom - len(row) + 1
    return stats.multivariate_t.logpdf(row, mean, scale * (precision + 1) / (precision * freedom), freedom)


def _diagonal_gaussian(kernel, earlier, row):
    return sum(_gaussian(kernel, earlier[:, [column]], row[[column]]) for column in range(len(row)))


def _known_variance(kernel, earlier, row):
    variance = 1 / (1 / kernel.mean_variance + len(earlier) / kernel.variance)
    mean = variance * (kernel.mean / kernel.mean_variance + earlier.sum(0) / kernel.variance)
    return stats.norm.logpdf(row, mean, np.sqrt(variance + kernel.variance)).sum()


def _poisson(kernel, earlier, row):
    rate = kernel.rate + len(earlier)
    return stats.nbinom.logpmf(row, kernel.shape + earlier.sum(0), rate / (1 + rate)).sum()


def _categorical(kernel, earlier, row, levels=3):
    return np.log(
        (kernel.concentration + (earlier == row).sum(0)) / (levels * kernel.concentration + len(earlier))
    ).sum()


PREDICTIVE = {
    "gaussian": _gaussian,
    "diagonal_gaussian": _diagonal_gaussian,
    "known_variance_gaussian": _known_variance,
    "poisson": _poisson,
    "categorical": _categorical,  # for columns of three levels
}


def log_marginal(kernel, y):
    return sum(PREDICTIVE[kernel.name](kernel, y[:index], y[index]) for index in range(len(y)))
