"""The algebra of a linear regression under its conjugate prior.

Write u = (1, x, z) for a row's scaled covariates and value. The features are the upper triangle of uu', row by row. The
posterior is a matrix A, to which a row adds uu', and a number ν, to which it adds 1. The last pivot of A is the
residual sum of squares, and the product of the others is the determinant of the coefficients' precision.

An atom is w = (-β, 1) / σ, under which a row has the log density log(w_z) - (w'u)² / 2 and a constant. With A = LL',
the entries of L'w are independent: the last is the root of a χ²(ν) variable, and the others are standard normal.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.kernels.built_in import BuiltInFamily
from torchpart.kernels.scaling import Scaling
from torchpart.ops.batch import select
from torchpart.ops.random import Rng


class Covariates(NamedTuple):
    names: list[str]
    centre: Tensor
    spread: Tensor


class NormalInverseGamma(BuiltInFamily):
    """Its inputs are the value and then the covariates."""

    per_view = ("_blank", "spread", "prior", "freedom", "log_constant", "prior_normaliser")

    def __init__(
        self,
        name: str,
        scaling: Scaling,
        covariates: Covariates,
        mean: float,
        scale: float,
        freedom: float,
        mean_precision: float,
        slope_precision: float,
        device: torch.device,
    ) -> None:
        """The prior is in z, the coordinate of `scaling`."""
        self._given, self.order, self.freedom = len(covariates.names), len(covariates.names) + 2, freedom
        self._blank = torch.cat([scaling.centre, covariates.centre]).to(device)
        self.spread = torch.cat([scaling.spread, covariates.spread]).to(device)
        slopes = [f"slope[{name}, {covariate}]" for covariate in covariates.names]
        self.parameter_names = [f"intercept[{name}]", *slopes, f"residual_variance[{name}]"]
        self.least_pivots = np.array([mean_precision, *[slope_precision] * self._given, scale])
        prior = torch.from_numpy(np.diag(self.least_pivots))
        prior[0, -1], prior[-1, -1] = mean_precision * mean, scale + mean_precision * mean**2
        first, second = torch.triu_indices(self.order, self.order)
        cells = torch.empty(self.order, self.order, dtype=torch.int64)
        cells[first, second] = cells[second, first] = torch.arange(len(first))
        self.first, self.second, self.pair_of_cell = first.to(device), second.to(device), cells.flatten().to(device)
        self.prior = prior[first, second].to(device)
        self.log_constant = (scaling.log_jacobian - math.log(2 * math.pi) / 2).to(device)
        log_pivots = np.log(self.least_pivots)
        log_prior = math.lgamma(freedom / 2) - (log_pivots[:-1].sum() + freedom * log_pivots[-1]) / 2
        self.prior_normaliser = torch.tensor(log_prior, dtype=torch.float64, device=device)

    def coordinates(self, values: Tensor) -> Tensor:
        return (values - self._blank) / self.spread

    def _row(self, values: Tensor) -> Tensor:
        """u"""
        return pad(self.coordinates(values).roll(-1, -1), (1, 0), value=1.0)

    def features(self, values: Tensor) -> Tensor:
        u = self._row(values)
        return select(u, self.first) * select(u, self.second)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """L, and ν [..., 1]. A matrix that rounding has spoilt gives NaN, not an error."""
        matrix = select(statistics + self.prior, self.pair_of_cell).unflatten(-1, (self.order, -1))
        root, failed = torch.linalg.cholesky_ex(matrix)
        return root.masked_fill(failed[..., None, None] > 0, math.nan), self.freedom + statistics[..., :1]

    def _log_marginal(self, root: Tensor, freedom: Tensor, rows: Tensor) -> Tensor:
        log_roots = root.diagonal(dim1=-2, dim2=-1).log()
        of_rows = (self.log_constant + math.log(2) / 2) * rows - self.prior_normaliser
        return ((freedom / 2).lgamma() - freedom * log_roots[..., -1:])[..., 0] - log_roots[..., :-1].sum(-1) + of_rows

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self._log_marginal(*self._posterior(statistics), statistics[..., 0])

    def _coefficients(self, products: Tensor, log_last: Tensor) -> Tensor:
        """From ww' at the pairs, and log(w_z) [...]."""
        constant = pad((log_last + self.log_constant)[..., None], (0, len(self.first) - 1))
        return constant - products * torch.where(self.first == self.second, 0.5, 1.0)

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        root, freedom = self._posterior(statistics)
        deviations = pad(freedom.sqrt(), (self.order - 1, 0), value=1.0).diag_embed()
        factor = torch.linalg.solve_triangular(root.mT, deviations, upper=True)
        products = select((factor @ factor.mT).flatten(-2), self.first * self.order + self.second)
        log_last = ((freedom[..., 0] / 2).digamma() + math.log(2)) / 2 - root[..., -1, -1].log()
        return self._coefficients(products, log_last), self._log_marginal(root, freedom, statistics[..., 0])

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        root, freedom = self._posterior(statistics)
        noise = torch.cat([rng.normal((*root.shape[:-2], self.order - 1)), (2 * rng.gamma(freedom / 2)).sqrt()], -1)
        w = torch.linalg.solve_triangular(root.mT, noise[..., None], upper=True)[..., 0]
        return self._coefficients(select(w, self.first) * select(w, self.second), w[..., -1].log())

    def _line(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """β, and σ² [..., 1]."""
        variance = -0.5 / coefficients[..., -1:]
        return select(coefficients, self.pair_of_cell[-self.order : -1]) * variance, variance

    def parameters(self, coefficients: Tensor) -> Tensor:
        return self._in_data_units(*self._line(coefficients))

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        beta, variance = self._line(self.expectations(statistics)[0])
        freedom = self.freedom + statistics[..., :1]
        return self._in_data_units(beta, variance * freedom / (freedom - 2).clamp(min=0))

    def _in_data_units(self, beta: Tensor, variance: Tensor) -> Tensor:
        """The intercept is the value where every covariate is 0."""
        spread = self.spread[..., :1]
        slopes = beta[..., 1:] * spread / self.spread[..., 1:]
        at_centre = self._blank[..., :1] + spread * beta[..., :1]
        intercept = at_centre - (slopes * self._blank[..., 1:]).sum(-1, keepdim=True)
        return torch.cat([intercept, slopes, variance * spread**2], -1)

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        (beta, variance), blanked = self._line(coefficients), self._blanked(values)
        mean = (beta * self._row(blanked)[..., :-1]).sum(-1, keepdim=True)
        deviation = self.spread[..., :1] * (mean + variance.sqrt() * rng.normal(mean.shape))
        return torch.where(values.isnan(), blanked + pad(deviation, (0, self._given)), values)
