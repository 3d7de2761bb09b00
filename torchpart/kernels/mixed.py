"""The kernel for numbers, counts and categories in one table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing, unknown
from torchpart.kernels.base import Kernel
from torchpart.kernels.categorical import Categorical
from torchpart.kernels.factor import FactorGaussian
from torchpart.kernels.family import Family
from torchpart.kernels.gaussian import MOST_NARROW, ROWS_FOR_A_VARIABLE, DiagonalGaussian, Gaussian
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.parts import ProductFamily
from torchpart.kernels.pilot import MOST_VARIABLES
from torchpart.kernels.scaling import tally_values
from torchpart.registry import from_table
from torchpart.settings import Settings, names, required, setting, table_of

FIRST_ROWS = 100
"""Most columns show a third value within these, and need not be sorted."""


def kernel_setting(key: str, value: Any) -> Kernel:
    """A kernel, its config table, or just its name."""
    if isinstance(value, Kernel):
        return value
    return from_table("kernel", {"name": value} if isinstance(value, str) else value, key, default=Gaussian.name)


def default_kernel(variables: Variables) -> Kernel:
    if categories := _categories(variables):
        # Only a mixed kernel's parts can leave a standardized table's categories as they are.
        is_all = len(categories) == len(variables.names) and (variables.levels or not variables.standardize)
        return Categorical() if is_all else Mixed()
    rows, size = variables.values.shape
    if size <= max(MOST_NARROW, min(MOST_VARIABLES, rows // ROWS_FOR_A_VARIABLE)):
        return Gaussian()
    return FactorGaussian() if size > rows or len(LearntPrior(variables).factors().loadings) else DiagonalGaussian()


def _categories(variables: Variables) -> list[str]:
    """The columns of text, and those of two values."""
    columns = zip(variables.names, variables.values.T, strict=True)
    return [name for name, column in columns if name in variables.levels or _has_two_values(column)]


def _has_two_values(column: Tensor) -> bool:
    return len(tally_values(column[:FIRST_ROWS])[0]) <= 2 and len(tally_values(column)[0]) == 2


@dataclass(frozen=True, kw_only=True)
class _Part(Settings):
    columns: list[str] = required(names)
    kernel: Kernel = required(kernel_setting)


def _part_list(key: str, value: Any) -> list[_Part]:
    if not isinstance(value, list | tuple) or not all(isinstance(part, Mapping | _Part) for part in value):
        raise InputError(
            f'{key} must be a list, such as [{{ columns = ["visits"], kernel = "poisson" }}], not {value!r}.'
        )
    parts = [table_of(_Part)(f"{key}[{index}]", part) for index, part in enumerate(value)]
    if any(isinstance(part.kernel, Mixed) for part in parts):
        raise InputError(f"{key} cannot have a part that is itself mixed. List that one's parts beside the others.")
    for name, count in Counter(name for part in parts for name in part.columns).items():
        if count > 1:
            raise InputError(f"{key} has the column {name!r} in {count} parts. Keep it in one.")
    return parts


@dataclass(frozen=True, kw_only=True)
class Mixed(Kernel):
    """A product of kernels over sets of columns, which are independent given the cluster.

    It is the default for a table of numbers and text. The numbers that no part names share one `Gaussian` kernel, and
    the categories a `Categorical` one.

    Args:
        parts: Each is `{"columns": [...], "kernel": ...}`, with a kernel, its name or its table.

    Example:
        ```python
        tp.HMFM(kernel=tp.Mixed(parts=[{"columns": ["visits"], "kernel": "poisson"}]))
        ```
    """

    name = "mixed"
    parts: Any = setting(_part_list)

    def resolve(self, variables: Variables) -> Self:
        parts, named = list(self._typed), [name for part in self._typed for name in part.columns]
        for name in named:
            if name not in variables.names:
                raise InputError(f"model.kernel.parts: {unknown('column of values', name, variables.names)}")
        categories = _categories(variables)
        if numbers := [name for name in variables.names if name not in named and name not in categories]:
            parts.append(_Part(columns=numbers, kernel=default_kernel(variables.subset(numbers))))
        if rest := [name for name in categories if name not in named]:
            parts.append(_Part(columns=rest, kernel=Categorical()))
        resolved = []
        for part, (kernel, columns) in zip(parts, replace(self, parts=parts)._parts(variables), strict=True):
            try:
                resolved.append(replace(part, kernel=kernel._resolve(columns)))
            except InputError as error:
                raise InputError(f"the part for {listing(part.columns)}: {error}") from None
        return replace(self, parts=resolved)

    def family(self, variables: Variables, device: torch.device) -> Family:
        families = [kernel._family(columns, device) for kernel, columns in self._parts(variables)]
        return ProductFamily(families, self._places(variables), device)

    @property
    def _typed(self) -> list[_Part]:
        return self.parts or []

    def _places(self, variables: Variables) -> list[list[int]]:
        return [[variables.names.index(name) for name in part.columns] for part in self._typed]

    def _parts(self, variables: Variables) -> list[tuple[Kernel, Variables]]:
        """Counts and categories are never standardized."""
        plain = replace(variables, standardize=False)
        return [
            (part.kernel, (plain if part.kernel.discrete else variables).subset(part.columns)) for part in self._typed
        ]

    @property
    def _is_built_in(self) -> bool:
        return super()._is_built_in and all(part.kernel._is_built_in for part in self._typed)

    def _check_family(self, variables: Variables) -> None:
        """Each part has been checked by itself."""

    def _category_columns(self, names: list[str]) -> list[str]:
        return [name for part in self._typed for name in part.kernel._category_columns(part.columns)]

    def _reads(self, role: str) -> bool:
        return any(part.kernel._reads(role) for part in self._typed)

    def _conditions(self, variables: Variables, given: Tensor) -> Tensor:
        if variables.given is None:
            return given
        return torch.cat([kernel._conditions(columns, given) for kernel, columns in self._parts(variables)], -1)

    def _unrounded(self, variables: Variables) -> tuple[Self, Tensor]:
        parts, steps = [], torch.zeros(len(variables.names), dtype=torch.float64)
        for part, (kernel, columns), at in zip(
            self._typed, self._parts(variables), self._places(variables), strict=True
        ):
            kernel, steps[at] = kernel._unrounded(columns)
            parts.append(replace(part, kernel=kernel))
        return replace(self, parts=parts), steps
