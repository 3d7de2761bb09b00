"""The Gaussian kernel whose variance is the same known value in every cluster."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.base import Kernel, per_variable
from torchpart.kernels.family import BuiltInFamily, Family
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.scaling import Scaling, moments
from torchpart.ops.random import Rng
from torchpart.settings import array_of, number, positive, setting


@dataclass(frozen=True, kw_only=True)
class KnownVarianceGaussian(Kernel):
    """Independent Gaussian variables whose variance is the same in every cluster.

    Args:
        mean: Of the Gaussian prior of a cluster's mean. A number, or one for each variable.
        mean_variance: Likewise.
        variance: Within a cluster. Likewise.

    Example:
        ```python
        tp.THDP(kernel=tp.KnownVarianceGaussian(variance=0.25))
        ```
    """

    name = "known_variance_gaussian"
    mean: Any = setting(array_of(number))
    mean_variance: Any = setting(array_of(positive))
    variance: Any = setting(array_of(positive))

    def resolve(self, variables: Variables) -> Self:
        self.require_numbers(variables)
        mean, variance = moments(variables)
        within = self.variance or LearntPrior(variables).cluster_variances().amax(0)  # so that none is cut up
        return self._checked(variables, mean=mean, mean_variance=variance, variance=within)

    def family(self, variables: Variables, device: torch.device) -> Family:
        return NormalNormal(self, variables, Scaling(variables, device))


class NormalNormal(BuiltInFamily):
    """The features are 1, z and the sum of z² / variance."""

    per_view = ("scaling", "mean", "mean_variance", "variance", "blank_row", "log_constants")

    def __init__(self, kernel: KnownVarianceGaussian, variables: Variables, scaling: Scaling) -> None:
        self.scaling, self.blank_row = scaling, scaling.centre
        self.mean = scaling.location(per_variable("mean", kernel.mean, variables))
        self.mean_variance = scaling.variance(per_variable("mean_variance", kernel.mean_variance, variables))
        self.variance = scaling.variance(per_variable("variance", kernel.variance, variables))
        self.log_constants = -scaling.spread.log() - (2 * math.pi * self.variance).log() / 2
        self.parameter_names = [f"mean[{name}]" for name in variables.names]

    def features(self, values: Tensor) -> Tensor:
        z = self.scaling(values)
        return torch.cat([torch.ones_like(z[..., :1]), z, (z * z / self.variance).sum(-1, keepdim=True)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return self.scaling(values) * self.variance.rsqrt()

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of μ."""
        count, total = statistics[..., :1], statistics[..., 1:-1]
        variance = (1 / self.mean_variance + count / self.variance).reciprocal()
        return self.mean + variance * (total - count * self.mean) / self.variance, variance

    def _coefficients(self, mean: Tensor, square: Tensor) -> Tensor:
        constant = (self.log_constants - square / (2 * self.variance)).sum(-1, keepdim=True)
        return torch.cat([constant, mean / self.variance, torch.full_like(constant, -0.5)], -1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        # Likelihood × prior / posterior, which is the same at every μ; at the posterior mean nothing large cancels.
        mean, variance = self._posterior(statistics)
        log_ratio = (variance / self.mean_variance).log() - (mean - self.mean).square() / self.mean_variance
        return (self._coefficients(mean, mean * mean) * statistics).sum(-1) + log_ratio.sum(-1) / 2

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._posterior(statistics)
        return self._coefficients(mean, mean * mean + variance), self.log_marginal(statistics)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        return self.scaling.invert(self._posterior(statistics)[0])

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        mean, variance = self._posterior(statistics)
        mean = mean + variance.sqrt() * rng.normal(mean.shape)
        return self._coefficients(mean, mean * mean)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return self.scaling.invert(coefficients[..., 1:-1] * self.variance)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        of_missing = (self.log_constants - coefficients[..., 1:-1].square() * self.variance / 2) * missing
        return torch.cat([coefficients[..., :1] - of_missing.sum(-1, keepdim=True), coefficients[..., 1:]], -1)

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        return missing.double() @ (coefficients[..., 1:-1].square() * self.variance / 2 - self.log_constants).mT

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        mean = self.parameters(coefficients)
        drawn = mean + self.scaling.spread * self.variance.sqrt() * rng.normal(mean.shape)
        return torch.where(values.isnan(), drawn, values)
