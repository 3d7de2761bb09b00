"""The kernel for counts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from numpy import ndarray
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel, per_variable
from torchpart.kernels.built_in import BuiltInFamily
from torchpart.kernels.family import Family
from torchpart.kernels.predictive import empty_cluster
from torchpart.ops.random import Rng
from torchpart.ops.scalar import log
from torchpart.ops.stream import log_gamma
from torchpart.settings import array_of, positive, setting


@dataclass(frozen=True, kw_only=True)
class Poisson(Kernel):
    """Independent counts, each Poisson(λ) with a Gamma prior on λ.

    Args:
        shape: The prior's. A number, or one for each variable.
        rate: Likewise. By default the prior has the data's mean.

    Example:
        ```python
        tp.FiSAN(kernel=tp.Poisson(shape=2))
        ```
    """

    name = "poisson"
    discrete = True
    shape: Any = setting(array_of(positive), 1.0)
    rate: Any = setting(array_of(positive))

    def resolve(self, variables: Variables) -> Self:
        self._require_numbers(variables)
        self._refuse_standardize(variables)
        _check_counts(variables.values, variables.names)
        return self._checked(variables, rate=per_variable("shape", self.shape, variables) / variables.moments[0])

    def family(self, variables: Variables, device: torch.device) -> Family:
        shape, rate = (per_variable(key, getattr(self, key), variables).to(device) for key in ("shape", "rate"))
        return _GammaPoisson(variables.names, shape, rate)


def _check_counts(values: Tensor, names: list[str]) -> None:
    for row, column in ((values < 0) | (values.frac() > 0)).nonzero()[:1].tolist():
        raise InputError(
            f"column {names[column]!r}, row {row + 1}: {values[row, column]:g} is not a count (0, 1, 2, ...), "
            "which the poisson kernel needs."
        )


class _GammaPoisson(BuiltInFamily):
    """The features are 1, the counts y and the sum of log y!."""

    per_view = ("prior_shape", "rate", "_blank", "_prior_normaliser")

    def __init__(self, names: list[str], shape: Tensor, rate: Tensor) -> None:
        self.names, self.prior_shape, self.rate, self._blank = names, shape, rate, torch.zeros_like(rate)
        self.parameter_names = [f"rate[{name}]" for name in names]
        self._prior_normaliser = self._log_normaliser(shape, rate)

    def check(self, values: Tensor) -> None:
        _check_counts(values, self.names)

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(values[..., :1]), values, (values + 1).lgamma().sum(-1, keepdim=True)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return values.sqrt()

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return self.prior_shape + statistics[..., 1:-1], self.rate + statistics[..., :1]

    def _log_normaliser(self, shape: Tensor, rate: Tensor) -> Tensor:
        return (shape.lgamma() - shape * rate.log()).sum(-1)

    def _coefficients(self, means: Tensor, log_means: Tensor) -> Tensor:
        constant = -means.sum(-1, keepdim=True)
        return torch.cat([constant, log_means, torch.full_like(constant, -1)], -1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self._log_normaliser(*self._posterior(statistics)) - self._prior_normaliser - statistics[..., -1]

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
        return coefficients[..., 1:-1].exp()

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        constant = -(self.parameters(coefficients) * ~missing).sum(-1, keepdim=True)
        return torch.cat([constant, coefficients[..., 1:]], -1)

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        return torch.where(values.isnan(), rng.poisson(self.parameters(coefficients)), values)

    def predictive(self, rows: int) -> "PoissonPredictive":
        prior = (self.prior_shape.contiguous().numpy(), self.rate.contiguous().numpy(), float(self._prior_normaliser))
        return PoissonPredictive(empty_cluster(2 + len(self.names)), 8.0 + 35 * len(self.names), *prior)


class PoissonPredictive(NamedTuple):
    """A negative binomial law for each variable. It leaves out the term in log y!."""

    empty: ndarray
    nanoseconds: float
    shape: ndarray  # [variable]
    rate: ndarray
    prior_normaliser: float

    def log_gain(self, cluster: ndarray, x: ndarray, sign: float) -> float:
        rows, log_marginal = cluster[0] + sign * x[0], -self.prior_normaliser
        for variable, rate in enumerate(self.rate):
            shape = self.shape[variable] + max(0.0, cluster[1 + variable] + sign * x[1 + variable])
            log_marginal += math.lgamma(shape) - shape * log(rate + rows)
        return log_marginal - cluster[-1]

    def draw_atom(self, cluster: ndarray, atom: ndarray, stream: ndarray) -> None:
        atom[0], atom[-1] = 0.0, -1.0
        for variable, rate in enumerate(self.rate):
            log_mean = log_gamma(stream, self.shape[variable] + cluster[1 + variable]) - math.log(rate + cluster[0])
            atom[0] -= math.exp(log_mean)
            atom[1 + variable] = log_mean
