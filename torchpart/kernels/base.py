"""A kernel is a likelihood with a conjugate base measure: `Kernel` holds its settings, and `Family` its algebra."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.predictive import Predictive
from torchpart.ops.batch import block_elements, spans
from torchpart.ops.random import Rng
from torchpart.settings import Named


class Family(ABC):
    """A kernel's algebra on one device.

    A row's log density under an atom, in the data's own units, is `features(row) @ coefficients`. Feature 0 is 1.
    `statistics` [..., feature] are sums of features, perhaps weighted, and stand for the posterior given those rows.
    """

    parameter_names: list[str]
    per_view: ClassVar[tuple[str, ...]]
    """The attributes that may differ between families of one `shape`."""
    blank: Tensor
    """[variable]: what stands in for a missing value in the features that `without` is for."""

    @property
    def shape(self) -> Hashable:
        """Families of the same shape can be `stacked`."""
        return type(self), len(self.parameter_names)

    @abstractmethod
    def features(self, values: Tensor) -> Tensor:
        """[..., variable] to [..., feature]."""

    @abstractmethod
    def coordinates(self, values: Tensor) -> Tensor:
        """The rows as points in a space where Euclidean distance is a fair guide for starts and splits."""

    @abstractmethod
    def log_marginal(self, statistics: Tensor) -> Tensor:
        """The log density [...] of the rows, with the atom integrated out."""

    @abstractmethod
    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients' posterior mean, and `log_marginal`, whose gradient that is. They share their work."""

    @abstractmethod
    def expected_parameters(self, statistics: Tensor) -> Tensor:
        """The posterior means [..., parameter] of `parameter_names`, in the data's own units."""

    @abstractmethod
    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        """The coefficients of atoms drawn from their posteriors."""

    @abstractmethod
    def parameters(self, coefficients: Tensor) -> Tensor:
        """The values [..., parameter] of `parameter_names` that drawn coefficients stand for."""

    @abstractmethod
    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        """The coefficients of the other variables' density, with those `missing` [..., variable] summed out."""

    @abstractmethod
    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        """`values` [..., variable], with each NaN drawn from its atom, given the rest of its row."""

    @abstractmethod
    def predictive(self, rows: int) -> Predictive:
        """For the collapsed engine, on a table of this many rows."""

    def between(self, deviations: Tensor) -> Tensor:
        """What an atom adds to the parameters of a mixture by having its own so far [..., parameter] from their mean.

        That is nothing, but for variances and covariances.
        """
        return torch.zeros_like(deviations)

    def check(self, values: Tensor) -> None:  # noqa: B027
        """Refuse finite values that the likelihood cannot produce."""

    def log_predictive(self, statistics: Tensor, values: Tensor) -> Tensor:
        """The posterior predictive log density [point, atom] of new `values`, for `statistics` [atom, feature]."""
        blocks = spans(len(values), block_elements(values.device) // statistics.numel())
        joined = [self.log_marginal(statistics + self.features(values[block])[:, None]) for block in blocks]
        return torch.cat(joined) - self.log_marginal(statistics)


def stacked(families: Sequence[Any], index: Tensor) -> Any:
    """One family for tensors [..., entry, atom, last], which acts on each entry as `families[index[entry]]` does."""
    result = copy(families[0])
    for name in result.per_view:
        own = [getattr(family, name) for family in families]
        if hasattr(own[0], "per_view"):
            setattr(result, name, stacked(own, index))
        elif isinstance(own[0], Tensor):
            setattr(result, name, torch.stack(own)[index, None])
        else:
            setattr(result, name, torch.tensor(own, dtype=torch.float64, device=index.device)[index, None, None])
    return result


@dataclass(frozen=True, kw_only=True)
class Kernel(Named, ABC):
    _categorical: ClassVar[bool] = False
    _discrete: ClassVar[bool] = False

    @abstractmethod
    def _resolve(self, variables: Variables) -> Self:
        """Check the settings against the data, and set from it those that were left out."""

    @abstractmethod
    def _family(self, variables: Variables, device: torch.device) -> Family:
        """The algebra of a resolved kernel."""

    def _unrounded(self, variables: Variables) -> tuple[Self, Tensor]:
        """The kernel of the values as they were before rounding, and the steps [variable] within which to draw them.

        The steps are in the data's units, and 0 for a value that is taken as it stands.
        """
        return self, torch.zeros(len(variables.names), dtype=torch.float64)

    def _overlooked(self, variables: Variables) -> list[str]:
        """The columns whose rounding matters to a resolved kernel, but which it takes as exact by default."""
        return []

    def _notes(self, variables: Variables) -> list[str]:
        """On how a resolved kernel suits the table."""
        return []

    def _checked(self, variables: Variables, **defaults: Any) -> Self:
        """With these defaults filled in, once every setting has been seen to suit the data."""
        resolved = self._with_defaults(**defaults)
        resolved._family(variables, torch.device("cpu"))
        return resolved

    def _require_numbers(self, variables: Variables) -> None:
        for name in variables.levels:
            raise InputError(f"column {name!r} holds categories, but the {self.name} kernel needs numbers.")

    def _refuse_standardize(self, variables: Variables) -> None:
        if variables.standardize:
            raise InputError(f"data.standardize cannot be used with the {self.name} kernel.")


def per_variable(key: str, value: Any, variables: Variables, section: str = "model.kernel") -> Tensor:
    """A hyperparameter as [variable]: one number stands for all."""
    count = len(variables.names)
    if isinstance(value, list) and (len(value) != count or any(isinstance(entry, list) for entry in value)):
        raise InputError(
            f"{section}.{key} must be one number, or a list of {count}: one for each of {', '.join(variables.names)}."
        )
    return torch.tensor(value, dtype=torch.float64).expand(count)
