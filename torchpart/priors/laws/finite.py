"""Laws of mixtures with a random number M of shared components (Colombi et al., Theorem 1 and equation 13).

Given M, the paper's integral over one variable for each group is a product of integrals in one dimension.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from scipy.special import gammaln, logsumexp

from torchpart.errors import InputError
from torchpart.priors.laws.numerics import cells, log_falling, log_rising, per_group, poisson_components, quantile_nodes
from torchpart.settings import positive

MAX_TERMS = 20_000


def hmfm(labels: Any, groups: Any, component_rate: float, concentration: Any) -> float:
    """M - 1 is Poisson, and the weights are Dirichlet, with one `concentration` or one for each group.

    With `groups=None` it is the mixture of finite mixtures.
    """
    table, rate = cells(labels, groups), positive("component_rate", component_rate)
    gamma, clusters = per_group("concentration", concentration, len(table)), table.shape[1]
    numbers = poisson_components(rate, clusters)
    terms = scipy.stats.poisson.logpmf(numbers - 1, rate) + log_falling(numbers, clusters)
    terms -= log_rising(numbers[:, None] * gamma, table.sum(1)).sum(1)
    return float(logsumexp(terms) + log_rising(gamma[:, None], table).sum())


def nifpp(labels: Any, groups: Any, components: Any, weights: Any) -> float:
    """The general form, a vector of normalised independent finite point processes, by quadrature.

    `components` is the law of M on 1, 2, ..., and `weights` that of an unnormalised weight, or a list with one for each
    group. All are frozen SciPy distributions, such as `poisson(3, loc=1)` and `lognorm(1)`.
    """
    table = cells(labels, groups)
    laws = list(weights) if isinstance(weights, Sequence) else [weights] * len(table)
    if not hasattr(components, "logpmf") or components.support()[0] < 1:
        raise InputError("components must be a frozen SciPy distribution on 1, 2, ..., such as poisson(3, loc=1).")
    if len(laws) != len(table) or not all(hasattr(law, "logpdf") and law.support()[0] >= 0 for law in laws):
        raise InputError("weights must be a frozen SciPy distribution of positive numbers, or one for each group.")
    clusters = table.shape[1]
    if not (most := components.isf(1e-12)) <= MAX_TERMS:
        raise InputError(f"the law of the components has too long a tail: it passes {MAX_TERMS:,} too often.")
    numbers = np.arange(clusters, clusters + int(most) + 20)
    terms = components.logpmf(numbers) + log_falling(numbers, clusters)
    for counts, law in zip(table, laws, strict=True):
        terms += _log_moments(counts[counts > 0], numbers, law)
    return float(logsumexp(terms))


def _log_moments(counts: np.ndarray, numbers: np.ndarray, law: Any) -> np.ndarray:
    """log E Π w^counts for each number of components, as ∫ u^(n-1) / Γ(n) ψ(u)^(M-K) Π κ(u, count) du."""
    points, chances = quantile_nodes(law, 801)
    with np.errstate(divide="ignore"):
        log_points = np.log(points / law.median())
    steps, width = np.linspace(-6.5, 6.5, 1301, retstep=True)
    log_u, log_widths = np.sinh(steps), np.log(np.cosh(steps) * width)
    scaled = np.clip(log_u[:, None] + log_points, -1000, 700)

    def transform(count: int) -> np.ndarray:
        """log u^count κ(u, count)"""
        return logsumexp(count * scaled - np.exp(scaled) + np.log(chances), 1)

    transforms = {count: transform(count) for count in {0, 1, *counts.tolist()}}
    if abs(logsumexp(transforms[1] + log_widths)) > 1e-4:  # a lone component has all the weight
        raise InputError("the law of the weights is too spread out for the quadrature.")
    of_counts = sum(transforms[count] for count in counts.tolist()) + log_widths - gammaln(counts.sum())
    return np.array([logsumexp(of_counts + (number - len(counts)) * transforms[0]) for number in numbers])
