"""The kernel for counts."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.base import per_variable
from torchpart.kernels.counts import CountFamily, CountKernel
from torchpart.kernels.family import Family
from torchpart.ops.random import Rng
from torchpart.settings import array_of, positive, setting


@dataclass(frozen=True, kw_only=True)
class Poisson(CountKernel):
    """Independent counts, each Poisson(λ) with a Gamma prior on λ. A row with an exposure e is Poisson(eλ).

    Args:
        shape: The prior's. A number, or one for each variable.
        rate: Likewise. By default the prior has the data's mean.

    Example:
        ```python
        tp.FiSAN(kernel=tp.Poisson(shape=2))
        ```
    """

    name = "poisson"
    shape: Any = setting(array_of(positive), 1.0)
    rate: Any = setting(array_of(positive))

    def resolve(self, variables: Variables) -> Self:
        rates = self._mean_rates(variables)
        return self._checked(variables, rate=per_variable("shape", self.shape, variables) / rates)

    def family(self, variables: Variables, device: torch.device) -> Family:
        return GammaPoisson(self, variables, device)


class GammaPoisson(CountFamily):
    """η = log λ."""

    per_view = ("prior_shape", "rate", "_blank", "prior_normaliser")

    def __init__(self, kernel: Poisson, variables: Variables, device: torch.device) -> None:
        super().__init__(kernel, variables, device)
        shape, rate = (per_variable(key, getattr(kernel, key), variables).to(device) for key in ("shape", "rate"))
        self.prior_shape, self.rate, self.prior_normaliser = shape, rate, self._log_normaliser(shape, rate)
        self.parameter_names = [f"rate[{name}]" for name in self.names]

    def _log_constants(self, counts: Tensor, exposure: Tensor) -> Tensor:
        return (counts + 1).lgamma() - counts * exposure.log()

    def _log_partitions(self, natural: Tensor) -> Tensor:
        return natural.exp()

    def _draw_counts(self, natural: Tensor, exposure: Tensor, rng: Rng) -> Tensor:
        return rng.poisson(natural.exp() * exposure)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        counts, exposure = self._totals(statistics)
        return self.prior_shape + counts, self.rate + exposure

    def _log_normaliser(self, shape: Tensor, rate: Tensor) -> Tensor:
        return (shape.lgamma() - shape * rate.log()).sum(-1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self._log_normaliser(*self._posterior(statistics)) - self.prior_normaliser - statistics[..., -1]

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        shape, rate = self._posterior(statistics)
        return self._coefficients(shape / rate, shape.digamma() - rate.log()), self.log_marginal(statistics)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        return torch.div(*self._posterior(statistics))

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        shape, rate = self._posterior(statistics)
        log_means = rng.log_gamma(shape) - rate.log()
        return self._coefficients(log_means.exp(), log_means)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return self._natural(coefficients).exp()
