"""What the kernels for counts share: their checks, their features, and an exposure."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel
from torchpart.kernels.built_in import BuiltInFamily
from torchpart.ops.random import Rng


@dataclass(frozen=True, kw_only=True)
class CountKernel(Kernel):
    discrete = True
    _given_role = "exposure"

    def _conditions(self, variables: Variables, given: Tensor) -> Tensor:
        is_exposed = variables.given is not None and variables.given.exposure is not None and self._reads("exposure")
        return given[..., : int(is_exposed)]

    def _exposure(self, variables: Variables) -> Tensor | None:
        """[row, 1]"""
        exposure = self._inputs(variables)[:, len(variables.names) :]
        return exposure if exposure.shape[1] else None

    def _mean_rates(self, variables: Variables) -> Tensor:
        """[variable]: the counts for a unit of exposure, once they have been seen to be counts."""
        self._require_numbers(variables)
        self._refuse_standardize(variables)
        _check_counts(variables.values, variables.names, self.name)
        if (exposure := self._exposure(variables)) is None:
            return variables.moments[0]
        return variables.values.nansum(0) / (exposure * ~variables.values.isnan()).sum(0)


def _check_counts(values: Tensor, names: list[str], kernel: str) -> None:
    for row, column in ((values < 0) | (values.frac() > 0)).nonzero()[:1].tolist():
        raise InputError(
            f"column {names[column]!r}, row {row + 1}: {values[row, column]:g} is not a count (0, 1, 2, ...), "
            f"which the {kernel} kernel needs."
        )


class CountFamily(BuiltInFamily):
    """Independent counts, with log p(y) = y η - e A(η) - c(y, e) at an exposure e, where c(0, e) = 0.

    The features are 1, the counts, e, and the sum of c. Without an exposure, e is that first feature.
    """

    def __init__(self, kernel: CountKernel, variables: Variables, device: torch.device) -> None:
        self.kernel_name, self.names, exposure = kernel.name, variables.names, kernel._exposure(variables)
        self.variables, self._given = len(self.names), int(exposure is not None)
        self.exposure_feature = 0 if exposure is None else 1 + self.variables
        typical = [] if exposure is None else [float(exposure.median())]
        self._blank = torch.tensor([0.0] * self.variables + typical, dtype=torch.float64, device=device)

    @abstractmethod
    def _log_constants(self, counts: Tensor, exposure: Tensor) -> Tensor:
        """c"""

    @abstractmethod
    def _log_partitions(self, natural: Tensor) -> Tensor:
        """A(η)"""

    @abstractmethod
    def _draw_counts(self, natural: Tensor, exposure: Tensor, rng: Rng) -> Tensor: ...

    def check(self, values: Tensor) -> None:
        _check_counts(values[:, : self.variables], self.names, self.kernel_name)

    def features(self, values: Tensor) -> Tensor:
        constants = self._log_constants(*self._split(values)).sum(-1, keepdim=True)
        return torch.cat([torch.ones_like(constants), values, constants], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        counts, exposure = self._split(values)
        return (counts * (self._split(self._blank)[1] / exposure)).sqrt()

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        of_missing = self._log_partitions(self._natural(coefficients)).where(missing[..., : self.variables], 0)
        place = self.exposure_feature
        return coefficients + pad(of_missing.sum(-1, keepdim=True), (place, coefficients.shape[-1] - place - 1))

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        exposed = missing[:, : self.variables] * self._split(blanked)[1]
        return exposed @ self._log_partitions(self._natural(coefficients)).mT

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        blanked = self._blanked(values)
        drawn = self._draw_counts(self._natural(coefficients), self._split(blanked)[1], rng)
        return torch.where(values.isnan(), blanked + pad(drawn, (0, self._given)), values)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The counts, and the exposure [..., 1]."""
        return values[..., : self.variables], values[..., -1:] if self._given else torch.ones_like(values[..., :1])

    def _totals(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Likewise, of some rows."""
        return self._natural(statistics), statistics[..., self.exposure_feature, None]

    def _natural(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., 1 : 1 + self.variables]

    def _coefficients(self, log_partitions: Tensor, natural: Tensor) -> Tensor:
        of_exposure = -log_partitions.sum(-1, keepdim=True)
        leading = [torch.zeros_like(of_exposure), natural, of_exposure] if self._given else [of_exposure, natural]
        return torch.cat([*leading, torch.full_like(of_exposure, -1)], -1)
