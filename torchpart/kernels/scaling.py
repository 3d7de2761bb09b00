"""The centred and scaled coordinates in which the Gaussian kernels compute."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpart.data.variables import Variables


class Scaling:
    """Maps the data's units, and the hyperparameters' units, to z = (y - centre) / spread.

    Sums of squares of raw values would cancel on data with a large offset. The centre is the median, so that an
    outlier cannot pull it away from the bulk of the rows.
    """

    per_view = ("centre", "spread", "log_jacobian")

    def __init__(self, variables: Variables, device: torch.device) -> None:
        centre, spread = variables.median, variables.moments[1].sqrt()
        self._origin = (variables.moments[0] if variables.standardize else 0) - centre
        self._unit = spread if variables.standardize else torch.ones_like(spread)
        self._spread = spread
        self.centre, self.spread = centre.to(device), spread.to(device)
        self.log_jacobian = -self.spread.log().sum()

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.spread

    def invert(self, z: Tensor) -> Tensor:
        return self.centre + self.spread * z

    @classmethod
    def identity(cls, device: torch.device) -> "Scaling":
        """For one variable that is already in z."""
        values = torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)  # a median of 0 and a spread of 1
        return cls(Variables(["z"], values, {}, standardize=False), device)

    def slope(self, hyperparameter: Tensor) -> Tensor:
        """A difference in the one variable, such as a coefficient of the prior, in z."""
        return (hyperparameter * self._unit / self._spread).to(self.centre.device)

    def location(self, hyperparameter: Tensor) -> Tensor:
        """A location [variable] of the prior, in z."""
        return ((self._origin + hyperparameter * self._unit) / self._spread).to(self.centre.device)

    def variance(self, hyperparameter: Tensor) -> Tensor:
        """Variances [variable] or a covariance [variable, variable] of the prior, in z."""
        ratio = self._unit / self._spread
        squared = ratio**2 if hyperparameter.ndim == 1 else ratio.outer(ratio)
        return (hyperparameter * squared).to(self.centre.device)


def moments(variables: Variables) -> tuple[Tensor, Tensor]:
    """Each column's mean and variance, in the units that hyperparameters are given in."""
    mean, variance = variables.moments
    return (torch.zeros_like(mean), torch.ones_like(variance)) if variables.standardize else (mean, variance)


def rounding(variables: Variables) -> Tensor:
    """The step that each column looks rounded to, in the hyperparameters' units."""
    return variables.ties.step * _unit(variables)


def in_data_units(lengths: Tensor, variables: Variables) -> Tensor:
    """From the hyperparameters' units."""
    return lengths / _unit(variables)


def location_in_prior_units(location: Tensor, variables: Variables) -> Tensor:
    return (location - (variables.moments[0] if variables.standardize else 0)) * _unit(variables)


def bulk_values(values: Tensor) -> Tensor:
    """Each value counts as no further outside its column's middle 96% than twice their range."""
    low, high = torch.from_numpy(np.nanquantile(values.numpy(), [0.02, 0.98], axis=0))
    reach = torch.where(high > low, 2 * (high - low), torch.inf)
    return values.clamp(low - reach, high + reach)


def bulk_moments(variables: Variables) -> tuple[Tensor, Tensor]:
    """As `moments`, but of the `bulk_values`."""
    mean, variance = replace(variables, values=bulk_values(variables.values)).moments
    return location_in_prior_units(mean, variables), variance * _unit(variables) ** 2


def _unit(variables: Variables) -> Tensor | float:
    return variables.moments[1].rsqrt() if variables.standardize else 1.0
