"""The kernel for categories."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel, per_variable
from torchpart.kernels.family import BuiltInFamily, Family
from torchpart.ops.batch import add_at_
from torchpart.ops.random import Rng
from torchpart.settings import array_of, positive, setting

MAX_LEVELS = 200


@dataclass(frozen=True, kw_only=True)
class Categorical(Kernel):
    """Independent variables of categories, which are the distinct values in each column.

    Args:
        concentration: Of the symmetric Dirichlet prior on their probabilities. A number, or one for each variable.

    Example:
        ```python
        tp.MFM(kernel=tp.Categorical(concentration=0.5))
        ```
    """

    name = "categorical"
    categorical = discrete = True
    concentration: Any = setting(array_of(positive), 1.0)

    def resolve(self, variables: Variables) -> Self:
        self._refuse_standardize(variables)
        return self._checked(variables)

    def family(self, variables: Variables, device: torch.device) -> Family:
        return DirichletCategorical(variables, per_variable("concentration", self.concentration, variables), device)


class DirichletCategorical(BuiltInFamily):
    """The features are 1 and an indicator of each level of each variable."""

    per_view = ("level", "concentration", "blank_row", "prior_normaliser")

    def __init__(self, variables: Variables, concentration: Tensor, device: torch.device) -> None:
        self.names, self.parameter_names = variables.names, []
        levels = [torch.from_numpy(pd.unique(column[~column.isnan()].numpy())) for column in variables.values.T]
        for name, seen in zip(variables.names, levels, strict=True):
            if len(seen) > MAX_LEVELS:
                raise InputError(
                    f"column {name!r} has {len(seen):,} distinct values, but the categorical kernel takes at most "
                    f"{MAX_LEVELS}. Pool the rare ones, or use a kernel for numbers."
                )
            labels = variables.levels.get(name) or [f"{level:.15g}" for level in seen.tolist()]
            self.parameter_names += [f"probability[{name}={label}]" for label in labels]
        self.sizes = [len(seen) for seen in levels]
        variable = torch.arange(len(levels)).repeat_interleave(torch.tensor(self.sizes))
        self.variable = variable.to(device)
        self.level = torch.cat(levels).to(device)
        self.concentration = concentration[variable].to(device)
        self.prior_normaliser = self._log_normaliser(self.concentration)
        self.blank_row = self.level.new_full((len(levels),), torch.nan)

    @property
    def layout(self) -> Hashable:
        return type(self), tuple(self.sizes)

    def check(self, values: Tensor) -> None:
        is_unseen = (self.by_variable(self.coordinates(values)) == 0) & ~values.isnan()
        for row, column in is_unseen.nonzero()[:1].tolist():
            raise InputError(f"column {self.names[column]!r} has no category {values[row, column]:g} in the data.")

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(values[..., :1]), self.coordinates(values)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return (values[..., self.variable] == self.level).double()

    def by_variable(self, by_level: Tensor) -> Tensor:
        return add_at_(by_level.new_zeros(*by_level.shape[:-1], len(self.sizes)), -1, self.variable, by_level)

    def _shapes(self, statistics: Tensor) -> Tensor:
        return self.concentration + statistics[..., 1:]

    def _log_normaliser(self, shapes: Tensor) -> Tensor:
        return shapes.lgamma().sum(-1) - self.by_variable(shapes).lgamma().sum(-1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self._log_normaliser(self._shapes(statistics)) - self.prior_normaliser

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        shapes = self._shapes(statistics)
        expected = shapes.digamma() - self.by_variable(shapes).digamma()[..., self.variable]
        return pad(expected, (1, 0)), self.log_marginal(statistics)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        shapes = self._shapes(statistics)
        return shapes / self.by_variable(shapes)[..., self.variable]

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        log_gammas = rng.log_gamma(self._shapes(statistics)).split(self.sizes, -1)
        return pad(torch.cat([of_variable.log_softmax(-1) for of_variable in log_gammas], -1), (1, 0))

    def parameters(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., 1:].exp()

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        return coefficients

    def _summed_out(self, coefficients: Tensor, blanked: Tensor, missing: Tensor, most_gaps: int) -> Tensor:
        return coefficients.new_zeros(())

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        logits = coefficients[..., 1:]
        pairs = zip(logits.split(self.sizes, -1), self.level.expand_as(logits).split(self.sizes, -1), strict=True)
        drawn = torch.cat([levels.gather(-1, rng.categorical(logits)[..., None]) for logits, levels in pairs], -1)
        return torch.where(values.isnan(), drawn, values)
