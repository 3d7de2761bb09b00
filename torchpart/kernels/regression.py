"""The kernel in which each cluster has a regression of its own: its settings, and its design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpart.data.design import Design
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing, unknown
from torchpart.kernels.base import Kernel, per_variable
from torchpart.kernels.family import Family
from torchpart.kernels.learnt_prior import VAGUE_MEAN_PRECISION, LearntPrior, without_slopes
from torchpart.kernels.linear import Covariates, NormalInverseGamma
from torchpart.kernels.parts import ProductFamily
from torchpart.kernels.scaling import Scaling, bulk_moments, rounding
from torchpart.settings import array_of, integer, names, number, positive, setting

DEGREE, USUAL_BASIS, LARGEST_BASIS = 3, 5, 30
"""Of a spline. The sizes leave out the first basis function, whose place the intercept takes."""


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
        self._require_numbers(variables)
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
            scale, precision = (
                within * max(1, self.degrees_of_freedom - 2),
                min(precision, float((within / variance).min())),
            )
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
        return (
            families[0] if len(families) == 1 else ProductFamily(families, [[at] for at in range(len(means))], device)
        )

    def _notes(self, variables: Variables) -> list[str]:
        notes = [] if self._design(variables) else ["No data.covariates were named, so each regression is just a mean."]
        if rounded := [name for name, step in zip(variables.names, rounding(variables), strict=True) if step]:
            notes.append(
                f"The values of {listing(rounded)} look rounded, but the regression kernel takes them as exact, so "
                "equal values may form clusters of their own, which flatters WAIC and LPML."
            )
        return notes

    def _design(self, variables: Variables) -> Design | None:
        return variables.given.design if variables.given and self._reads("covariates") else None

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
