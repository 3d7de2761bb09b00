"""Small tables with gaps, exposures, covariates and mixed columns, each with the marginal likelihood of any rows."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, stats

import torchpart as tp
from tests.reference.kernels import factor_covariance, log_marginal

NAN = np.nan
TABLE = pd.DataFrame(
    {
        "group": [0, 1, 0, 1],
        "unit": [0, 1, 0, 2],
        "x": [0.3, 2.9, 0.9, -1.2],
        "y": [1.0, 0.4, 1.6, -1.0],
        "whole": [0.0, 0, 2, 0],
        "visits": [0, 7, 2, 5],
        "years": [0.5, 4.0, 3.0, 1.0],
        "dose": [10.0, 14, 11, 19],
        "colour": ["red", "blue", "red", "green"],
    }
)
TABLE["x_gap"], TABLE["y_gap"] = [0.3, 2.9, NAN, NAN], [1.0, NAN, 1.6, NAN]
TABLE["visits_gap"], TABLE["colour_gap"] = [0, NAN, 2, 5], ["red", "blue", None, "green"]
TABLE["whole_gap"] = [0, NAN, 2, 0]

PRIOR = {"mean": 0.2, "mean_precision": 0.3, "degrees_of_freedom": 4.0, "scale": 0.5}
GAUSSIAN, ROUNDED = tp.Gaussian(**PRIOR), tp.Gaussian(**PRIOR, resolution=2)
POISSON, NEGATIVE = tp.Poisson(shape=1.5, rate=0.7), tp.NegativeBinomial(size=3, a=2.5, b=1.5)
REGRESSION = tp.Regression(**PRIOR, slope_precision=0.6)
FACTORS = tp.FactorGaussian(mean=0.2, mean_precision=0.3, degrees_of_freedom=6, variance=0.4, loadings=[[1, -0.6, 0.5]])


def _seen(rows, name):
    return TABLE.iloc[rows].dropna(subset=[name])


def one_column(kernel, name):
    return lambda rows: log_marginal(kernel, _seen(rows, name)[[name]].to_numpy(float))


def _over_a_prior(prior, likelihood):
    return np.log(integrate.quad(lambda value: prior.pdf(value) * likelihood(value), *prior.support(), epsabs=0)[0])


def poisson(name):
    def of(rows):
        counts, years = _seen(rows, name)[[name, "years"]].to_numpy(float).T
        prior = stats.gamma(POISSON.shape, scale=1 / POISSON.rate)
        return _over_a_prior(prior, lambda rate: stats.poisson.pmf(counts, rate * years).prod())

    return of


def negative_binomial(name, exposed=True):
    def of(rows):
        counts, years = _seen(rows, name)[[name, "years"]].to_numpy(float).T
        sizes = NEGATIVE.size * (years / TABLE["years"].mean() if exposed else 1)
        return _over_a_prior(stats.beta(NEGATIVE.a, NEGATIVE.b), lambda p: stats.nbinom.pmf(counts, sizes, p).prod())

    return of


def regression(name):
    def of(rows):
        y, dose = _seen(rows, name)[[name, "dose"]].to_numpy().T
        if not len(y):
            return 0.0
        x, kernel = (dose - TABLE["dose"].mean()) / TABLE["dose"].std(), REGRESSION
        shape = np.eye(len(y)) + 1 / kernel.mean_precision + np.outer(x, x) / kernel.slope_precision
        freedom = kernel.degrees_of_freedom
        return stats.multivariate_t.logpdf(y, np.full(len(y), kernel.mean), shape * kernel.scale / freedom, freedom)

    return of


def colours(name):
    def of(rows):
        codes = pd.factorize(_seen(rows, name)[name])[0]
        return log_marginal(tp.Categorical(), codes[:, None])

    return of


def correlated_with_gaps(rows):
    """A lone missing x is integrated out numerically. A missing y needs only the marginal law of x."""
    y = TABLE.iloc[rows][["x_gap", "y_gap"]].dropna(how="all").to_numpy()
    of_x = tp.Gaussian(**PRIOR | {"degrees_of_freedom": PRIOR["degrees_of_freedom"] - 1})

    def given(x):
        filled = np.column_stack([np.where(np.isnan(y[:, 0]), x, y[:, 0]), y[:, 1]])
        whole = filled[~np.isnan(filled[:, 1])]
        return log_marginal(GAUSSIAN, whole) - log_marginal(of_x, whole[:, :1]) + log_marginal(of_x, filled[:, :1])

    if not np.isnan(y[:, 0]).any():
        return given(0.0)
    return np.log(integrate.quad(lambda x: np.exp(given(x)), -np.inf, np.inf, epsabs=0, epsrel=1e-6)[0])


def with_factors(rows):
    """All the values that the rows have are jointly Student's t."""
    y = TABLE.iloc[rows][["x_gap", "y_gap", "whole_gap"]].to_numpy().ravel() - FACTORS.mean
    shape, seen = np.kron(np.eye(len(rows)) + 1 / FACTORS.mean_precision, factor_covariance(FACTORS)), ~np.isnan(y)
    return stats.multivariate_t.logpdf(y[seen], None, shape[seen][:, seen], FACTORS.degrees_of_freedom)


class Case(NamedTuple):
    kernel: tp.Kernel
    roles: dict[str, Any]
    factors: tuple[Any, ...]


def mixed(*parts):
    return tp.Mixed(parts=[{"columns": columns, "kernel": kernel} for columns, kernel in parts])


EXPOSED, DOSED = {"exposure": "years"}, {"covariates": ["dose"]}
CASES = {
    "exposure": Case(POISSON, {"values": ["visits"], **EXPOSED}, (poisson("visits"),)),
    "negative binomial": Case(NEGATIVE, {"values": ["visits"]}, (negative_binomial("visits", exposed=False),)),
    "negative binomial with exposure": Case(
        NEGATIVE, {"values": ["visits"], **EXPOSED}, (negative_binomial("visits"),)
    ),
    "regression": Case(REGRESSION, {"values": ["y"], **DOSED}, (regression("y"),)),
    "two regressions": Case(REGRESSION, {"values": ["x", "y"], **DOSED}, (regression("x"), regression("y"))),
    "mixed": Case(
        mixed(("visits", POISSON), ("x", GAUSSIAN)),
        {"values": ["colour", "x", "visits"], **EXPOSED},
        (poisson("visits"), one_column(GAUSSIAN, "x"), colours("colour")),
    ),
    "mixed and rounded": Case(
        mixed(("whole", ROUNDED)), {"values": ["colour", "whole"]}, (one_column(ROUNDED, "whole"), colours("colour"))
    ),
    "gaps": Case(GAUSSIAN, {"values": ["x_gap", "y_gap"]}, (correlated_with_gaps,)),
    "diagonal gaps": Case(
        tp.DiagonalGaussian(**PRIOR),
        {"values": ["x_gap", "y_gap"]},
        (one_column(GAUSSIAN, "x_gap"), one_column(GAUSSIAN, "y_gap")),
    ),
    "factors and gaps": Case(FACTORS, {"values": ["x_gap", "y_gap", "whole_gap"]}, (with_factors,)),
    "gaps in a rounded column": Case(
        tp.DiagonalGaussian(**PRIOR, resolution=[2, 0]),
        {"values": ["whole_gap", "x_gap"]},
        (one_column(ROUNDED, "whole_gap"), one_column(GAUSSIAN, "x_gap")),
    ),
    "mixed gaps": Case(
        mixed(("visits_gap", NEGATIVE), ("x_gap", REGRESSION)),
        {"values": ["colour_gap", "x_gap", "visits_gap"], **EXPOSED, **DOSED},
        (negative_binomial("visits_gap"), regression("x_gap"), colours("colour_gap")),
    ),
}


@cache
def of_rows(name, rows):
    return float(sum(factor(list(rows)) for factor in CASES[name].factors))


def log_likelihoods(name, labels):
    """[state], for the rows' `labels` [state, row]."""
    return np.array([sum(of_rows(name, tuple(np.flatnonzero(state == k))) for k in set(state)) for state in labels])
