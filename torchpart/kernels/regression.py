"""The kernel in which each cluster has a linear regression of its own, under the conjugate prior.

Write u = (1, x, z) for a row's scaled covariates and value. The features are the upper triangle of uu', row by row. The
posterior is a matrix A, to which a row adds uu', and a number ν, to which it adds 1. The last pivot of A is the
residual sum of squares, and the product of the others is the determinant of the coefficients' precision.

An atom is w = (-β, 1) / σ, under which a row has the log density log(w_z) - (w'u)² / 2 and a constant. With A = LL',
the entries of L'w are independent: the last is the root of a χ²(ν) variable, and the others are standard normal.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.data.variables import Design, Variables
from torchpart.errors import InputError, listing, unknown
from torchpart.kernels.base import Kernel, per_variable
from torchpart.kernels.family import BuiltInFamily, Family, stacked
from torchpart.kernels.learnt_prior import VAGUE_MEAN_PRECISION, LearntPrior, without_slopes
from torchpart.kernels.mixed import ProductFamily
from torchpart.kernels.scaling import Scaling, bulk_moments, rounding
from torchpart.ops.batch import select
from torchpart.ops.random import Rng
from torchpart.settings import array_of, integer, names, number, positive, setting

DEGREE, USUAL_BASIS, LARGEST_BASIS = 3, 5, 30
"""Of a spline. The sizes leave out the first basis function, whose place the intercept takes."""


class Covariates(NamedTuple):
    names: list[str]
    centre: Tensor
    spread: Tensor


class NormalInverseGamma(BuiltInFamily):
    """Its inputs are the value and then the covariates."""

    per_view = ("blank_row", "spread", "prior", "freedom", "log_constant", "prior_normaliser")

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
        self.given_columns = len(covariates.names)
        self.order = len(covariates.names) + 2
        self.freedom = freedom
        self.blank_row = torch.cat([scaling.centre, covariates.centre]).to(device)
        self.spread = torch.cat([scaling.spread, covariates.spread]).to(device)
        slopes = [f"slope[{name}, {covariate}]" for covariate in covariates.names]
        self.parameter_names = [f"intercept[{name}]", *slopes, f"residual_variance[{name}]"]
        self.least_pivots = np.array([mean_precision, *[slope_precision] * self.given_columns, scale])
        prior = torch.from_numpy(np.diag(self.least_pivots))
        prior[0, -1] = mean_precision * mean
        prior[-1, -1] = scale + mean_precision * mean**2
        first, second = torch.triu_indices(self.order, self.order)
        cells = torch.empty(self.order, self.order, dtype=torch.int64)
        cells[first, second] = cells[second, first] = torch.arange(len(first))
        self.first = first.to(device)
        self.second = second.to(device)
        self.pair_of_cell = cells.flatten().to(device)
        self.prior = prior[first, second].to(device)
        self.log_constant = (scaling.log_jacobian - math.log(2 * math.pi) / 2).to(device)
        log_pivots = np.log(self.least_pivots)
        log_prior = math.lgamma(freedom / 2) - (log_pivots[:-1].sum() + freedom * log_pivots[-1]) / 2
        self.prior_normaliser = torch.tensor(log_prior, dtype=torch.float64, device=device)

    def coordinates(self, values: Tensor) -> Tensor:
        return (values - self.blank_row) / self.spread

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
        at_centre = self.blank_row[..., :1] + spread * beta[..., :1]
        intercept = at_centre - (slopes * self.blank_row[..., 1:]).sum(-1, keepdim=True)
        return torch.cat([intercept, slopes, variance * spread**2], -1)

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        beta, variance = self._line(coefficients)
        blanked = self.blanked(values)
        mean = (beta * self._row(blanked)[..., :-1]).sum(-1, keepdim=True)
        deviation = self.spread[..., :1] * (mean + variance.sqrt() * rng.normal(mean.shape))
        return torch.where(values.isnan(), blanked + pad(deviation, (0, self.given_columns)), values)


class Regressions(ProductFamily):
    """One for each column of values. What a sweep needs of them is done for all at once."""

    per_view = (*ProductFamily.per_view, "together")

    def __init__(self, parts: list[NormalInverseGamma], device: torch.device) -> None:
        super().__init__(parts, [[at] for at in range(len(parts))], device)
        self.together = stacked(parts, torch.arange(len(parts), device=device))

    def _by_part(self, statistics: Tensor) -> Tensor:
        return statistics.unflatten(-1, (len(self.parts), 1, -1))

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self.together.log_marginal(self._by_part(statistics)).sum((-2, -1))

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, logs = self.together.expectations(self._by_part(statistics))
        return means.flatten(-3), logs.sum((-2, -1))

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return self.together.draw(self._by_part(statistics), rng).flatten(-3)


def _spline(key: str, value: Any) -> dict[str, int]:
    sizes = value if isinstance(value, Mapping) else dict.fromkeys(names(key, value), USUAL_BASIS)
    return {str(name): integer(DEGREE, LARGEST_BASIS)(f"{key}.{name}", size) for name, size in sizes.items()}


@dataclass(frozen=True, kw_only=True)
class Regression(Kernel):
    """y ~ N(β₀ + Σ β_k (x_k - x̄_k), σ²), for the data's `covariates` x, with a normal-inverse-gamma prior.

    σ² ~ InverseGamma(ν / 2, Ψ / 2), β₀ ~ N(m, σ² / κ), and β_k ~ N(0, σ² / (λ s_k²)), where s_k is the covariate's
    standard deviation, or 1 for a spline's basis function. Several columns of values are independent given the cluster.

    Args:
        mean: m. A number, or one for each variable. The default is the data's mean.
        mean_precision: κ.
        slope_precision: λ.
        degrees_of_freedom: ν.
        scale: Ψ. A number, or one for each variable. By default it is set from a pilot clustering of the residuals.
        spline: Covariates that enter through a cubic B-spline with knots at their quantiles: a name, a list, or a table
            of names with their numbers of coefficients, which are otherwise 5. Beyond the data a spline is flat.

    Example:
        ```python
        tp.HMFM(kernel=tp.Regression(spline={"age": 6}))
        ```
    """

    name = "regression"
    _given_role = "covariates"
    mean: Any = setting(array_of(number))
    mean_precision: float | None = setting(positive)
    slope_precision: float | None = setting(positive)
    degrees_of_freedom: float = setting(positive, 3.0)
    scale: Any = setting(array_of(positive))
    spline: Any = setting(_spline)

    def resolve(self, variables: Variables) -> Self:
        self.require_numbers(variables)
        design = self._design(variables)
        if design is not None:
            design.check_rank(torch.zeros(len(design.values), dtype=torch.int64))
        numeric = [name for name, levels in design.levels.items() if levels is None] if design else []
        for name in self.spline or {}:
            if name not in numeric:
                raise InputError(f"model.kernel.spline: {unknown('covariate of numbers', name, numeric)}")
        mean, variance = bulk_moments(variables)
        scale, precision = None, VAGUE_MEAN_PRECISION
        if self.scale is None:
            within = LearntPrior(self._residuals(variables)).variances
            # The coefficients' prior is in units of σ, and must reach lines that are steep, or far apart.
            scale = within * max(1, self.degrees_of_freedom - 2)
            precision = min(precision, float((within / variance).min()))
        return self._checked(variables, mean=mean, scale=scale, mean_precision=precision, slope_precision=precision)

    def family(self, variables: Variables, device: torch.device) -> Family:
        assert self.mean_precision and self.slope_precision
        covariates, families = self._covariates(variables), []
        means, scales = (per_variable(key, getattr(self, key), variables).split(1) for key in ("mean", "scale"))
        for name, mean, scale in zip(variables.names, means, scales, strict=True):
            scaling = Scaling(variables.subset([name]), torch.device("cpu"))
            prior = (float(scaling.location(mean)), float(scaling.variance(scale)), self.degrees_of_freedom)
            precisions = (self.mean_precision, self.slope_precision)
            families.append(NormalInverseGamma(name, scaling, covariates, *prior, *precisions, device))
        return families[0] if len(families) == 1 else Regressions(families, device)

    def notes_on(self, variables: Variables) -> list[str]:
        notes = [] if self._design(variables) else ["No data.covariates were named, so each regression is just a mean."]
        if rounded := [name for name, step in zip(variables.names, rounding(variables), strict=True) if step]:
            notes.append(
                f"The values of {listing(rounded)} look rounded, but the regression kernel takes them as exact, so "
                "equal values may form clusters of their own, which flatters WAIC and LPML."
            )
        return notes

    def _design(self, variables: Variables) -> Design | None:
        return variables.given.design if variables.given and self.reads_role("covariates") else None

    def _residuals(self, variables: Variables) -> Variables:
        """From one line for all the rows."""
        if (design := self._design(variables)) is None:
            return variables
        x = torch.cat(list(self._bases(design, design.values).values()), 1)
        return without_slopes(variables, x, torch.zeros(len(x), dtype=torch.int64))

    def _conditions(self, variables: Variables, given: Tensor) -> Tensor:
        if variables.given is None or (design := self._design(variables)) is None:
            return given[..., :0]
        bases = self._bases(design, variables.given.covariates_of(given))
        return torch.cat(list(bases.values()) * len(variables.names), 1)

    def _bases(self, design: Design, x: Tensor) -> dict[str, Tensor]:
        """For each coded covariate of some rows `x`, the columns [row, coefficient] by which it enters."""
        sizes, columns = self.spline or {}, zip(design.names, x.T, design.values.T, strict=True)
        return {
            name: _basis(name, new, fitted, sizes[name]) if name in sizes else new[:, None]
            for name, new, fitted in columns
        }

    def _covariates(self, variables: Variables) -> Covariates:
        if (design := self._design(variables)) is None:
            return Covariates([], *torch.zeros(2, 0, dtype=torch.float64))
        labels, centres, spreads = [], [], []
        for name, basis in self._bases(design, design.values).items():
            is_spline = basis.shape[1] > 1
            labels += [f"{name}, basis {at + 1}" for at in range(basis.shape[1])] if is_spline else [name]
            centres.append(basis.mean(0))
            spreads.append(torch.ones_like(centres[-1]) if is_spline else basis.std(0))
        return Covariates(labels, torch.cat(centres), torch.cat(spreads))


def _basis(name: str, x: Tensor, fitted: Tensor, size: int) -> Tensor:
    """[row, size], with knots at the quantiles of the distinct `fitted` values."""
    from scipy.interpolate import BSpline

    if len(distinct := np.unique(fitted.numpy())) <= size:
        raise InputError(
            f"covariate {name!r} has {len(distinct)} distinct values, too few for a spline of {size} coefficients. "
            "Lower that number, or leave it out of model.kernel.spline."
        )
    knots = np.pad(np.quantile(distinct, np.linspace(0, 1, size - DEGREE + 2)), DEGREE, mode="edge")
    return torch.from_numpy(BSpline.design_matrix(x.numpy().clip(knots[0], knots[-1]), knots, DEGREE).toarray()[:, 1:])
