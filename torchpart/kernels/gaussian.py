"""The Gaussian kernels with unknown means and variances: their settings and defaults."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel, is_matrix, per_variable
from torchpart.kernels.family import Family
from torchpart.kernels.learnt_prior import VAGUE_MEAN_PRECISION, LearntPrior
from torchpart.kernels.normal_wishart import NormalGamma, NormalWishart
from torchpart.kernels.scaling import Scaling, bulk_moments, in_data_units, rounding
from torchpart.settings import array_of, non_negative, number, positive, setting

MAX_VARIABLES = 500
MOST_NARROW, ROWS_FOR_A_VARIABLE = 20, 10
"""A table of more variables than the first needs so many rows for each to support full covariances."""
NEGLIGIBLE_STEP = 0.01
"""Even a cluster of equal values has a variance of about `scale` over their number. Where a step's square is less than
this share of that, rounding changes no cluster's variance by as much as 1%, and the values are taken as they stand."""


@dataclass(frozen=True, kw_only=True)
class Gaussian(Kernel):
    """Gaussian atoms with Σ ~ InverseWishart(ν, Ψ) and μ ~ N(m, Σ / κ). What is left out is set from the data.

    Args:
        mean: m. A number, or one for each variable.
        mean_precision: κ.
        degrees_of_freedom: ν.
        scale: Ψ: a number (times the identity), a diagonal or a matrix.
        resolution: The step that each variable was rounded to. The likelihood is then that of a value within its step.

    Example:
        ```python
        tp.HMFM(kernel=tp.Gaussian(mean=0, mean_precision=0.1))
        ```
    """

    name = "gaussian"
    mean: Any = setting(array_of(number))
    mean_precision: float | None = setting(positive)
    degrees_of_freedom: float | None = setting(positive)
    scale: Any = setting(array_of(number))
    resolution: Any = setting(array_of(non_negative))

    def _block_size(self, variables: Variables) -> int:
        """How many variables share one inverse Wishart prior."""
        return len(variables.names)

    def resolve(self, variables: Variables) -> Self:
        self.require_numbers(variables)
        size = self._block_size(variables)
        if size > MAX_VARIABLES:
            raise InputError(
                f"the gaussian kernel takes at most {MAX_VARIABLES} variables, not {size:,}. "
                'Use model.kernel.name = "diagonal_gaussian", or fewer columns.'
            )
        if (self.degrees_of_freedom or size) <= size - 1:
            raise InputError(
                f"model.kernel.degrees_of_freedom must be greater than {size - 1} for {size} variables, "
                f"not {self.degrees_of_freedom:g}."
            )
        if self.scale is not None:
            vague = {"mean_precision": VAGUE_MEAN_PRECISION, "degrees_of_freedom": size + 2.0}
            return self._checked(variables, mean=bulk_moments(variables)[0] if self.mean is None else None, **vague)
        learnt = LearntPrior(variables)
        defaults = learnt.inverse_wishart(size, self.degrees_of_freedom)
        return self._checked(variables, **defaults, resolution=learnt.steps if learnt.steps.any() else None)

    def family(self, variables: Variables, device: torch.device) -> Family:
        assert self.degrees_of_freedom is not None and self.mean_precision is not None
        scaling = Scaling(variables, device)
        mean = scaling.location(per_variable("mean", self.mean, variables))
        scale = self._scale_matrix(variables)
        if is_diagonal := self._block_size(variables) == 1:
            if scale.count_nonzero() > len(scale):
                raise InputError(f"model.kernel.scale must be diagonal for the {self.name} kernel.")
            scale = scale.diagonal()
        blur = scaling.variance(per_variable("resolution", self.resolution or 0.0, variables).square() / 12)
        prior = (mean, self.mean_precision, self.degrees_of_freedom, scaling.variance(scale))
        return (NormalGamma if is_diagonal else NormalWishart)(variables.names, scaling, *prior, blur)

    def without_rounding(self, variables: Variables) -> tuple[Self, Tensor]:
        if self.resolution is None:
            return super().without_rounding(variables)
        steps = per_variable("resolution", self.resolution, variables)
        kept = steps * torch.tensor([name in variables.exact for name in variables.names])
        drawn = in_data_units(self._telling(steps - kept, variables), variables)
        return replace(self, resolution=kept.tolist() if kept.any() else None), drawn

    def overlooked_rounding(self, variables: Variables) -> list[str]:
        if self.resolution is not None or not (steps := rounding(variables)).any():
            return []
        return [variables.names[at] for at in self._telling(steps, variables).nonzero()[:, 0]]

    def notes_on(self, variables: Variables) -> list[str]:
        size = self._block_size(variables)
        rows = len(variables.values)
        if size <= MOST_NARROW or rows >= ROWS_FOR_A_VARIABLE * size:
            return []
        return [
            f"{rows:,} rows are too few to learn a full covariance of {size} variables for each cluster, so the prior "
            'may decide the clusters. Try model.kernel.name = "diagonal_gaussian".'
        ]

    def _telling(self, steps: Tensor, variables: Variables) -> Tensor:
        """The `steps`, with 0 for any that is negligible."""
        least_variance = self._scale_matrix(variables).inverse().diagonal().reciprocal() / variables.ties.most
        return steps * (steps**2 > NEGLIGIBLE_STEP * least_variance)

    def _scale_matrix(self, variables: Variables) -> Tensor:
        count = len(variables.names)
        if not is_matrix(self.scale):
            diagonal = per_variable("scale", self.scale, variables)
            if not (diagonal > 0).all():
                raise InputError(f"model.kernel.scale must be greater than 0, not {self.scale}.")
            return diagonal.diag()
        if len(self.scale) != count:
            raise InputError(f"model.kernel.scale must be a {count} by {count} matrix for {count} variables.")
        matrix = torch.stack([per_variable(f"scale[{i}]", row, variables) for i, row in enumerate(self.scale)])
        if not torch.allclose(matrix, matrix.T, rtol=1e-8, atol=0) or torch.linalg.cholesky_ex(matrix).info:
            raise InputError("model.kernel.scale must be a symmetric, positive definite matrix.")
        return matrix


@dataclass(frozen=True, kw_only=True)
class DiagonalGaussian(Gaussian):
    """Independent variables, each with σ² ~ InverseGamma(`degrees_of_freedom` / 2, `scale` / 2) and
    μ ~ N(`mean`, σ² / `mean_precision`). `mean` and `scale` are numbers or vectors.

    Example:
        ```python
        tp.HMFM(kernel=tp.DiagonalGaussian(scale=[1, 4]))
        ```
    """

    name = "diagonal_gaussian"

    def _block_size(self, variables: Variables) -> int:
        return 1
