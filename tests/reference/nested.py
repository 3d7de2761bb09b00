"""The nested models' joint law, summed over every labelling of a tiny data set, and their ELBO by Monte Carlo."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special, stats

import torchpart as tp
from tests.reference.kernels import log_marginal, normal_wishart_posterior


def levels(model):
    """(size, whether it breaks sticks, concentration) for the groups' weights and for the atoms' weights."""
    clusters = model.group_components if model.name == "fsan" else model.max_group_clusters
    atoms = model.max_atoms if model.name == "cam" else model.atoms
    return (
        (clusters, model.name != "fsan", model.group_concentration),
        (atoms, model.name == "cam", model.atom_concentration),
    )


@cache
def nodes(prior, count=400):
    """Values and log weights that integrate over a Gamma prior, or just hold a fixed number."""
    if not isinstance(prior, tp.Gamma):
        return np.array([prior]), np.zeros(1)
    quantiles, weights = special.roots_sh_legendre(count)
    return stats.gamma.ppf(quantiles, prior.shape, scale=1 / prior.rate), np.log(weights)


@cache
def log_label_probability(vectors, sticks, concentration):
    """Of labels with these counts: a tuple with a tuple of counts for each weight vector."""
    values, total = nodes(concentration)
    for counts in map(np.array, vectors):
        if sticks:
            for index in range(len(counts) - 1):
                total = total + special.betaln(1 + counts[index], values + counts[index + 1 :].sum()) + np.log(values)
        else:
            total = total + np.log(special.poch(values[:, None], counts)).sum(1)
            total = total - np.log(special.poch(len(counts) * values, counts.sum()))
    return special.logsumexp(total)


def enumerate_labels(model, y, group):
    """Every labelling, as {partition: [state, item]}, and the log of its joint density with the data."""
    (clusters, *of_groups), (atoms, *of_atoms) = levels(model)
    marginal = cache(lambda rows: log_marginal(model.kernel, y[list(rows)]))
    states, log_joint = [], []
    for rows in map(np.array, product(range(atoms), repeat=len(y))):
        likelihood = sum(marginal(tuple(np.flatnonzero(rows == atom))) for atom in range(atoms))
        for groups in map(np.array, product(range(clusters), repeat=group.max() + 1)):
            counts = np.bincount(groups[group] * atoms + rows, minlength=clusters * atoms).reshape(clusters, atoms)
            prior = log_label_probability((tuple(np.bincount(groups, minlength=clusters)),), *of_groups)
            prior += log_label_probability(tuple(sorted(map(tuple, counts.tolist()))), *of_atoms)
            states.append((groups, rows))
            log_joint.append(likelihood + prior)
    groups, rows = map(np.array, zip(*states, strict=True))
    return {"groups": groups, "observations": rows}, np.array(log_joint)


def _draw_weights(counts, sticks, concentration, draws, rng):
    """Log weights [draw, vector, component] from their optimal factor, and log p - log q of all that was drawn."""
    if not sticks:
        shapes = counts + concentration
        log_gammas = stats.loggamma.rvs(shapes, size=(draws, *shapes.shape), random_state=rng)
        log_weights = special.log_softmax(log_gammas, -1)

        def log_density(shapes):
            normaliser = special.gammaln(shapes.sum(-1)) - special.gammaln(shapes).sum(-1)
            return (normaliser + ((shapes - 1) * log_weights).sum(-1)).sum(-1)

        return log_weights, log_density(np.full_like(shapes, concentration)) - log_density(shapes)

    taken, later = 1 + counts[:, :-1], np.cumsum(counts[:, :0:-1], 1)[:, ::-1]
    alpha, mean, ratio = np.full(draws, 1.0), 1.0, 0.0
    if isinstance(concentration, tp.Gamma):
        for _ in range(5000):
            rate = concentration.rate - (special.digamma(mean + later) - special.digamma(taken + mean + later)).sum()
            mean = (concentration.shape + taken.size) / rate
        factor = stats.gamma(concentration.shape + taken.size, scale=1 / rate)
        alpha = factor.rvs(draws, random_state=rng)
        ratio = stats.gamma.logpdf(alpha, concentration.shape, scale=1 / concentration.rate) - factor.logpdf(alpha)
    else:
        alpha, mean = alpha * concentration, concentration
    shapes = np.stack([taken, mean + later])
    log_gammas = stats.loggamma.rvs(shapes, size=(draws, *shapes.shape), random_state=rng)
    log_share, log_rest = special.log_softmax(log_gammas, 1).swapaxes(0, 1)
    alpha = alpha[:, None, None]
    log_p = np.log(alpha) + (alpha - 1) * log_rest
    log_q = (taken - 1) * log_share + (shapes[1] - 1) * log_rest - special.betaln(*shapes)
    zero = np.zeros((draws, len(counts), 1))
    log_weights = np.concatenate([log_share, zero], -1) + np.concatenate([zero, log_rest.cumsum(-1)], -1)
    return log_weights, ratio + (log_p - log_q).sum((1, 2))


def _draw_atom(kernel, y, weights, draws, rng):
    """Σ_i weight_i log f(y_i | θ) + log p(θ) - log q(θ), for draws of θ from its optimal factor."""
    precision, freedom, mean, scale = normal_wishart_posterior(kernel, y, weights)
    factor = stats.invwishart(freedom, scale)
    prior = stats.invwishart(kernel.degrees_of_freedom, kernel.scale * np.eye(len(mean)))
    normal, terms = stats.multivariate_normal.logpdf, []
    for covariance in factor.rvs(draws, random_state=rng).reshape(draws, *scale.shape):
        centre = rng.multivariate_normal(mean, covariance / precision)
        log_p = prior.logpdf(covariance) + normal(centre, mean * 0 + kernel.mean, covariance / kernel.mean_precision)
        log_q = factor.logpdf(covariance) + normal(centre, mean, covariance / precision)
        terms.append(weights @ normal(y, centre, covariance) + log_p - log_q)
    return np.array(terms)


def monte_carlo_elbo(model, y, group, rho, conditionals, draws, rng):
    """Draws whose mean is the ELBO of the labels' factors, with every other factor at its optimum.

    They are ρ [group, cluster] and each row's `conditionals` [row, cluster, atom], given its group's cluster.
    """
    (_, *of_groups), (atoms, *of_atoms) = levels(model)
    joint = rho[group, :, None] * conditionals
    counts, xi = joint.sum(0), joint.sum(1)
    log_pi, pi_ratio = _draw_weights(rho.sum(0)[None], *of_groups, draws, rng)
    log_omega, omega_ratio = _draw_weights(counts, *of_atoms, draws, rng)
    total = pi_ratio + omega_ratio + log_pi[:, 0] @ rho.sum(0) + (log_omega * counts).sum((1, 2))
    columns = [y] if model.kernel.name == "gaussian" else np.split(y, y.shape[1], 1)
    for atom, block in product(range(atoms), columns):
        total += _draw_atom(model.kernel, block, xi[:, atom], draws, rng)
    return total + special.entr(rho).sum() + (rho[group] * special.entr(conditionals).sum(2)).sum()
