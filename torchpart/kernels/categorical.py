"""The kernel for categories."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError
from torchpart.kernels.base import Family, Kernel, per_variable
from torchpart.ops.random import Rng
from torchpart.settings import array_of, positive, setting

MAX_LEVELS = 200


@dataclass(frozen=True, kw_only=True)
class Categorical(Kernel):
    """Independent variables whose categories' probabilities are Dirichlet(`concentration`, ..., `concentration`).

    A column's categories are the distinct values in it. `concentration` is a number, or one for each column.
    """

    name = "categorical"
    _categorical = _discrete = True
    concentration: Any = setting(array_of(positive), 1.0)

    def _resolve(self, variables: Variables) -> Self:
        self._refuse_standardize(variables)
        return self._checked(variables)

    def _family(self, variables: Variables, device: torch.device) -> Family:
        return _DirichletCategorical(variables, per_variable("concentration", self.concentration, variables), device)


class _DirichletCategorical(Family):
    """The features are 1 and an indicator of each level of each variable."""

    per_view = ("level", "concentration", "blank", "_prior_normaliser")

    def __init__(self, variables: Variables, concentration: Tensor, device: torch.device) -> None:
        self.names, self.parameter_names = variables.names, []
        levels = [torch.from_numpy(pd.unique(column[~column.isnan()].numpy())) for column in variables.values.T]
        for name, own in zip(variables.names, levels, strict=True):
            if len(own) > MAX_LEVELS:
                raise InputError(
                    f"column {name!r} has {len(own):,} distinct values, but the categorical kernel takes at most "
                    f"{MAX_LEVELS}. Pool the rare ones, or use a kernel for numbers."
                )
            labels = variables.levels.get(name) or [f"{level:.15g}" for level in own.tolist()]
            self.parameter_names += [f"probability[{name}={label}]" for label in labels]
        self.sizes = [len(own) for own in levels]
        variable = torch.arange(len(levels)).repeat_interleave(torch.tensor(self.sizes))
        self.variable, self.level = variable.to(device), torch.cat(levels).to(device)
        self.concentration = concentration[variable].to(device)
        self._prior_normaliser = self._log_normaliser(self.concentration)
        self.blank = self.level.new_full((len(levels),), torch.nan)

    @property
    def shape(self) -> Hashable:
        return type(self), tuple(self.sizes)

    def check(self, values: Tensor) -> None:
        for row, column in (
            ((self._by_variable(self.coordinates(values)) == 0) & ~values.isnan()).nonzero()[:1].tolist()
        ):
            raise InputError(f"column {self.names[column]!r} has no category {values[row, column]:g} in the data.")

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(values[..., :1]), self.coordinates(values)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return (values[..., self.variable] == self.level).double()

    def _by_variable(self, by_level: Tensor) -> Tensor:
        return by_level.new_zeros(*by_level.shape[:-1], len(self.sizes)).index_add(-1, self.variable, by_level)

    def _shapes(self, statistics: Tensor) -> Tensor:
        return self.concentration + statistics[..., 1:]

    def _log_normaliser(self, shapes: Tensor) -> Tensor:
        return shapes.lgamma().sum(-1) - self._by_variable(shapes).lgamma().sum(-1)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return self._log_normaliser(self._shapes(statistics)) - self._prior_normaliser

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        shapes = self._shapes(statistics)
        expected = shapes.digamma() - self._by_variable(shapes).digamma()[..., self.variable]
        return torch.nn.functional.pad(expected, (1, 0)), self.log_marginal(statistics)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        shapes = self._shapes(statistics)
        return shapes / self._by_variable(shapes)[..., self.variable]

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        log_gammas = rng.log_gamma(self._shapes(statistics)).split(self.sizes, -1)
        return torch.nn.functional.pad(torch.cat([own.log_softmax(-1) for own in log_gammas], -1), (1, 0))

    def parameters(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., 1:].exp()

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        return coefficients

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        logits = coefficients[..., 1:]
        pairs = zip(logits.split(self.sizes, -1), self.level.expand_as(logits).split(self.sizes, -1), strict=True)
        drawn = torch.cat([levels.gather(-1, rng.categorical(own)[..., None]) for own, levels in pairs], -1)
        return torch.where(values.isnan(), drawn, values)
