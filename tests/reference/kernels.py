"""Each kernel's marginal likelihood, as a product of one-step predictive densities."""

from itertools import product

import numpy as np
from scipy import special, stats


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


def factor_covariance(kernel):
    loadings = np.array(kernel.loadings, float)
    return np.diag(np.broadcast_to(kernel.variance, loadings.shape[1])) + loadings.T @ loadings


def _factor_gaussian(kernel, earlier, row):
    """The earlier rows and this one are jointly Student's t."""

    def joint(y):
        shape = np.kron(np.eye(len(y)) + 1 / kernel.mean_precision, factor_covariance(kernel))
        return stats.multivariate_t.logpdf((y - kernel.mean).ravel(), None, shape, kernel.degrees_of_freedom)

    return joint(np.vstack([earlier, row])) - (joint(earlier) if len(earlier) else 0)


def _known_variance(kernel, earlier, row):
    variance = 1 / (1 / kernel.mean_variance + len(earlier) / kernel.variance)
    mean = variance * (kernel.mean / kernel.mean_variance + earlier.sum(0) / kernel.variance)
    return stats.norm.logpdf(row, mean, np.sqrt(variance + kernel.variance)).sum()


def _poisson(kernel, earlier, row):
    rate = kernel.rate + len(earlier)
    return stats.nbinom.logpmf(row, kernel.shape + earlier.sum(0), rate / (1 + rate)).sum()


def categorical(kernel, earlier, row, levels=3):
    return np.log(
        (kernel.concentration + (earlier == row).sum(0)) / (levels * kernel.concentration + len(earlier))
    ).sum()


PREDICTIVE = {
    "gaussian": _gaussian,
    "diagonal_gaussian": _diagonal_gaussian,
    "factor_gaussian": _factor_gaussian,
    "known_variance_gaussian": _known_variance,
    "poisson": _poisson,
    "categorical": categorical,  # for columns of three levels
}


def _within_steps(kernel, y, nodes=7):
    """The mean of the rows' joint density over the box that they were rounded from, by Gauss-Legendre quadrature."""
    steps = np.broadcast_to(kernel.resolution, y.shape)
    points, weights = special.roots_legendre(nodes)
    index = np.array(list(product(range(nodes), repeat=np.count_nonzero(steps))))
    true = np.tile(y - kernel.mean, (len(index), 1, 1))
    true[:, steps > 0] += steps[steps > 0] / 2 * points[index]
    count, log_densities = len(y), 0.0
    for block in [true] if kernel.name == "gaussian" else np.split(true, y.shape[1], 2):
        size, total = block.shape[2], block.sum(1, keepdims=True)
        precision, freedom = kernel.mean_precision + count, kernel.degrees_of_freedom
        scale = kernel.scale * np.eye(size) + block.swapaxes(1, 2) @ block - total.swapaxes(1, 2) @ total / precision
        gammas = special.multigammaln((freedom + count) / 2, size) - special.multigammaln(freedom / 2, size)
        constants = np.log(kernel.mean_precision / precision) - count * np.log(np.pi) + freedom * np.log(kernel.scale)
        log_densities += gammas + (size * constants - (freedom + count) * np.linalg.slogdet(scale)[1]) / 2
    return special.logsumexp(log_densities, b=(weights / 2)[index].prod(1))


def log_marginal(kernel, y):
    if len(y) and np.any(getattr(kernel, "resolution", None)):
        return _within_steps(kernel, y)
    return sum(PREDICTIVE[kernel.name](kernel, y[:index], y[index]) for index in range(len(y)))
