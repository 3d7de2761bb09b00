"""The Gaussian kernel for wide tables of correlated columns, in which the clusters share some common factors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel, is_matrix, per_variable
from torchpart.kernels.family import BuiltInFamily, Family
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.scaling import Scaling
from torchpart.ops.random import Rng
from torchpart.settings import array_of, number, positive, setting

_LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True, kw_only=True)
class FactorGaussian(Kernel):
    """Gaussian atoms with Σ = σ² (D + LᵀL), where σ² ~ InverseGamma(ν / 2, ν / 2) and μ ~ N(m, Σ / κ).

    All clusters share D, which is diagonal, and the loadings L. What is left out is set from the data.

    Args:
        mean: m. A number, or one for each variable.
        mean_precision: κ.
        degrees_of_freedom: ν.
        variance: D. A number, or one for each variable.
        loadings: L. For each factor, a list with a number for each variable.

    Example:
        ```python
        tp.HMFM(kernel=tp.FactorGaussian())
        ```
    """

    name = "factor_gaussian"
    mean: Any = setting(array_of(number))
    mean_precision: float | None = setting(positive)
    degrees_of_freedom: float | None = setting(positive)
    variance: Any = setting(array_of(positive))
    loadings: Any = setting(array_of(number))

    def resolve(self, variables: Variables) -> Self:
        self.require_numbers(variables)
        if None not in (self.mean, self.mean_precision, self.degrees_of_freedom, self.variance, self.loadings):
            return self._checked(variables)
        learnt = LearntPrior(variables)
        loadings, variance, room = factors = learnt.factors()
        loadings = loadings if len(loadings) else torch.zeros_like(variance)[None]
        mean_prior = learnt.mean_prior(_Whitening(variance, loadings)(learnt.centres - learnt.mean), variance, room)
        return self._checked(
            variables, **mean_prior, degrees_of_freedom=factors.freedom, variance=variance, loadings=loadings
        )

    def family(self, variables: Variables, device: torch.device) -> Family:
        if not is_matrix(self.loadings):
            raise InputError("model.kernel.loadings must be a list of lists: one for each factor.")
        return SharedFactors(self, variables, Scaling(variables, device))


class _Whitening:
    """The linear map that takes the covariance D + LᵀL to the identity, without forming either."""

    def __init__(self, variance: Tensor, loadings: Tensor) -> None:
        """On the CPU."""
        self.deviation = variance.sqrt()
        _, singular, self.axes = torch.linalg.svd(loadings / self.deviation, full_matrices=False)
        self.loadings = singular[:, None] * self.axes
        self.stretch = (1 + singular**2).sqrt()

    def to(self, device: torch.device) -> Self:
        vars(self).update({name: tensor.to(device) for name, tensor in vars(self).items()})
        return self

    def __call__(self, values: Tensor) -> Tensor:
        return self.stretched(values / self.deviation, -1)

    def stretched(self, values: Tensor, power: int) -> Tensor:
        """Along the factors' axes. With a `power` of 1, white noise gets their correlations."""
        return values + (values @ self.axes.T * (self.stretch**power - 1)) @ self.axes


class SharedFactors(BuiltInFamily):
    """The features are 1, the whitened values z, and |z|². Below, x is the values in the units of √D.

    A gap's stand-in is its mean given the rest of its row, under an atom at 0. Then z and |z|² enter the density of
    the other values just as they do a whole row's, and only its constant changes.
    """

    per_view = ()

    def __init__(self, kernel: FactorGaussian, variables: Variables, scaling: Scaling) -> None:
        assert kernel.mean_precision and kernel.degrees_of_freedom
        host = Scaling(variables, torch.device("cpu"))
        self.size = len(variables.names)
        loadings = [per_variable(f"loadings[{at}]", row, variables) for at, row in enumerate(kernel.loadings)]
        variance = host.variance(per_variable("variance", kernel.variance, variables))
        self.whitening = _Whitening(variance, host.slope(torch.stack(loadings))).to(scaling.centre.device)
        self.scaling, self.blank_row, self.unit = scaling, scaling.centre, scaling.spread * self.whitening.deviation
        self.mean = self.whitening(scaling.location(per_variable("mean", kernel.mean, variables)))
        self.precision, self.freedom = kernel.mean_precision, kernel.degrees_of_freedom
        self.log_constant = -self.unit.log().sum() - self.whitening.stretch.log().sum() - self.size / 2 * _LOG_2PI
        self.parameter_names = [*(f"mean[{name}]" for name in variables.names), "relative_variance"]

    @property
    def layout(self) -> Hashable:
        return id(self)

    def features(self, values: Tensor) -> Tensor:
        z = self.coordinates(values)
        return torch.cat([torch.ones_like(z[..., :1]), z, z.square().sum(-1, keepdim=True)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return self.whitening(self.scaling(values))

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean of z and its κ; the shape and the rate of 1 / σ²."""
        count, total, squares = statistics.split([1, self.size, 1], -1)
        average = total / count.clamp(min=1e-12)
        share = count / (self.precision + count)
        offset = average - self.mean
        scatter = squares + (self.precision * share * offset.square() - total * average).sum(-1, keepdim=True)
        shape = (self.freedom + self.size * count) / 2
        rate = (self.freedom + scatter) / 2
        return self.mean + share * offset, self.precision + count, shape, rate

    def _coefficients(self, mean: Tensor, precision: Tensor, log_precision: Tensor) -> Tensor:
        constant = (self.size * log_precision - precision * mean.square().sum(-1, keepdim=True)) / 2
        return torch.cat([constant + self.log_constant, precision * mean, precision / -2], -1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        _, weight, shape, rate = self._posterior(statistics)
        half = self.freedom / 2
        gammas = shape.lgamma() - torch.full_like(shape, half).lgamma()
        of_variance = gammas - shape * (rate / half).log() - (shape - half) * math.log(half)
        of_mean = self.size / 2 * (self.precision / weight).log()
        return (of_variance + of_mean)[..., 0] + self.log_constant * statistics[..., 0]

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        mean, weight, shape, rate = self._posterior(statistics)
        coefficients = self._coefficients(mean, shape / rate, shape.digamma() - rate.log() - 1 / weight)
        return coefficients, self.log_marginal(statistics)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        mean, weight, shape, rate = self._posterior(statistics)
        precision = rng.gamma(shape) / rate
        mean = mean + rng.normal(mean.shape) * (weight * precision).rsqrt()
        return self._coefficients(mean, precision, precision.log())

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        mean, _, shape, rate = self._posterior(statistics)
        return torch.cat([self._in_data_units(self.whitening.stretched(mean, 1)), rate / (shape - 1).clamp(min=0)], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        mean, precision = self._atom(coefficients)
        return torch.cat([self._in_data_units(mean), 1 / precision], -1)

    def between(self, deviations: Tensor) -> Tensor:
        z = self.whitening.stretched(deviations[..., :-1] / self.unit, -1)
        return torch.cat([torch.zeros_like(z), z.square().mean(-1, keepdim=True)], -1)

    def blanked(self, values: Tensor) -> Tensor:
        missing = values.isnan()
        x = self._observed(values)
        inverse, _ = self._scores_root(missing)
        guess = _times(inverse.mT, _times(inverse, x @ self.whitening.loadings.T)) @ self.whitening.loadings
        return torch.where(missing, self._in_data_units(guess), values)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        mean, precision = self._atom(coefficients)
        inverse, log_determinant = self._scores_root(missing)
        seen = mean * ~missing
        explained = _times(inverse, seen @ self.whitening.loadings.T).square().sum(-1, keepdim=True)
        length = seen.square().sum(-1, keepdim=True) - explained
        of_mean = coefficients[..., 1:-1].square().sum(-1, keepdim=True) / precision - precision * length
        volume = ((self.unit.log() + _LOG_2PI / 2) * missing).sum(-1, keepdim=True) + self.whitening.stretch.log().sum()
        change = (of_mean - missing.sum(-1, keepdim=True) * precision.log() - log_determinant) / 2 + volume
        return coefficients + torch.nn.functional.pad(change, (0, self.size + 1))

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        """The factors' scores given the other values, and then the gaps given those."""
        mean, precision = self._atom(coefficients)
        missing = values.isnan()
        loadings = self.whitening.loadings
        inverse, _ = self._scores_root(missing)
        pull = _times(inverse, (self._observed(values) - mean * ~missing) @ loadings.T)
        guess = mean + _times(inverse.mT, pull + rng.normal(pull.shape) * precision.rsqrt()) @ loadings
        return torch.where(missing, self._in_data_units(guess + rng.normal(guess.shape) * precision.rsqrt()), values)

    def _atom(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Its mean of x, and 1 / σ²."""
        precision = -2 * coefficients[..., -1:]
        return self.whitening.stretched(coefficients[..., 1:-1] / precision, 1), precision

    def _observed(self, values: Tensor) -> Tensor:
        """x, with 0 in the gaps."""
        return ((values - self.scaling.centre) / self.unit).nan_to_num()

    def _in_data_units(self, x: Tensor) -> Tensor:
        return self.scaling.centre + self.unit * x

    def _scores_root(self, missing: Tensor) -> tuple[Tensor, Tensor]:
        """Of the precision of a row's scores given its values: the inverse Cholesky factor, and the log determinant."""
        loadings = self.whitening.loadings
        identity = torch.eye(len(loadings), dtype=torch.float64, device=loadings.device)
        products = (~missing).double() @ (loadings[:, None] * loadings).flatten(0, 1).T
        root = torch.linalg.cholesky_ex(identity + products.unflatten(-1, identity.shape)).L
        log_determinant = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        return torch.linalg.solve_triangular(root, identity, upper=False), log_determinant


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrices, vectors)
