"""The tRPM, summed over every sequence of partitions of a few units and every choice of who stays."""

from functools import cache

import numpy as np
from scipy import special, stats

import torchpart as tp
from tests.reference.grouped import all_labels
from tests.reference.kernels import log_marginal
from tests.reference.partitions import all_partitions
from tests.reference.views import view_likelihoods


def crp(labels, concentration):
    sizes = np.unique(labels, return_counts=True)[1]
    return concentration ** len(sizes) * special.gamma(sizes).prod() / special.poch(concentration, len(labels))


def similarity(model, coordinates):
    """The function W of docs/temporal.md, of some units and their labels."""
    z = (coordinates - coordinates.mean(0)) / coordinates.std(0, ddof=1)
    kernel = tp.Gaussian(mean=0.0, mean_precision=1.0, degrees_of_freedom=model.spatial.degrees_of_freedom, scale=1.0)
    g = cache(lambda *units: np.exp(log_marginal(kernel, z[list(units)])))
    everyone, others, mass = range(len(z)), len(z) - 1, model.concentration
    joined = [g(*everyone) / g(*(other for other in everyone if other != unit)) for unit in everyone]
    expected = np.array([(others * joined[unit] + mass * g(unit)) / (others + mass) for unit in everyone])
    return lambda units, labels: np.prod([g(*units[labels == k]) for k in set(labels)]) / expected[units].prod()


def joint_prior(model, units, times, coordinates=None):
    """The partitions [state, time, unit], the stays [choice, time - 1, unit], and their weights [state, choice]."""
    partitions, everyone = all_partitions(units), np.arange(units)
    index, subsets = all_labels(len(partitions), times), all_labels(2, units).astype(bool)

    def law(labels, kept, spatial):
        factor = similarity(model, coordinates)(everyone[kept], labels[kept]) if spatial else 1
        return crp(labels[kept], model.concentration) * factor

    def step(last, now, kept):
        same = ((last[kept, None] == last[kept]) == (now[kept, None] == now[kept])).all()
        spatial = coordinates is not None and model.spatial.times == "every"
        return same and law(now, subsets[-1], spatial) / law(now, kept, spatial)

    first = np.array([law(partition, subsets[-1], coordinates is not None) for partition in partitions])
    steps = np.array([[[step(last, now, kept) for kept in subsets] for now in partitions] for last in partitions])
    choices = all_labels(len(subsets), times - 1)
    weights = first[index[:, :1]]
    for time in range(1, times):
        weights = weights * steps[index[:, time - 1], index[:, time]][:, choices[:, time - 1]]
    stays, alpha = subsets[choices], model.persistence
    axes = {"model": (1, 2), "time": (2,), "unit": (1,)}[model.persistence_per]
    stayed, moved = (events.sum(axes, keepdims=True) for events in (stays, ~stays))
    if isinstance(alpha, tp.Beta):
        chances = special.beta(alpha.a + stayed, alpha.b + moved) / special.beta(alpha.a, alpha.b)
    else:
        chances = alpha**stayed * (1 - alpha) ** moved
    return partitions[index], stays, weights * chances.prod((1, 2))


def conjugate_likelihoods(kernel, y, states):
    """`y` is [unit, time, variable]."""
    return np.exp(sum(view_likelihoods(kernel, y[:, time], states[:, time]) for time in range(y.shape[1])))


def normal_likelihoods(kernel, y, states):
    """For y [unit, time]: densities [state, point] at quasi-random draws of the standard deviations, φ₁ and η, given
    which the values are jointly Gaussian. Also those draws of φ₁, the first τ, λ and the first η.
    """
    (units, times), cells = y.shape, y.size
    uniforms = stats.qmc.Sobol(cells + times + 2 + units, seed=0).random(2**14)
    sigma, tau, lam, phi, eta = np.split(uniforms, np.cumsum([cells, times, 1, 1]), 1)
    sigma = (kernel.min_cluster_sd + sigma * (kernel.max_cluster_sd - kernel.min_cluster_sd)).reshape(-1, times, units)
    tau, lam, phi = tau * kernel.max_between_sd, lam * kernel.max_time_sd, (2 * phi - 1) * kernel.ar_atoms
    eta = np.tanh(stats.laplace.ppf(eta, scale=kernel.ar_scale) / 2) * kernel.ar_observations
    time, unit = np.indices((times, units)).reshape(2, -1)
    lag, seen = time[:, None] - time, ~np.isnan(y.T.ravel())
    of_theta = kernel.mean_variance + lam[..., None] ** 2 * phi[..., None] ** np.abs(lag)
    # The values are a linear map of the residuals.
    carry = (eta[:, unit, None] ** lag.clip(0) * ((lag >= 0) & (unit[:, None] == unit)))[:, seen]
    offsets, found = y.T.ravel()[seen] - carry.sum(2) * kernel.mean, []
    for labels in states:
        flat = labels.ravel()
        noise = sigma[:, time, flat] ** 2 * (1 - eta[:, unit] ** 2 * (time > 0))
        of_means = tau[:, time, None] ** 2 * ((lag == 0) & (flat[:, None] == flat))
        root = np.linalg.cholesky(
            carry @ (of_theta + of_means + noise[..., None] * np.eye(cells)) @ carry.swapaxes(1, 2)
        )
        whitened = np.linalg.solve(root, offsets[..., None])[..., 0]
        found.append(np.exp(-(whitened**2).sum(1) / 2) / root.diagonal(axis1=1, axis2=2).prod(1))
    return np.array(found), {
        "ar_atoms": phi[:, 0],
        "between_sd": tau[:, 0],
        "time_sd": lam[:, 0],
        "ar_observations": eta[:, 0],
    }
