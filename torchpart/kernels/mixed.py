"""The kernel for numbers, counts and categories in one table: a product of kernels, each on its own columns."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables, tally_values
from torchpart.errors import InputError, listing, unknown
from torchpart.kernels.base import Kernel
from torchpart.kernels.categorical import Categorical
from torchpart.kernels.factor import FactorGaussian
from torchpart.kernels.family import BuiltInFamily, Completion, Family, stacking_key
from torchpart.kernels.gaussian import MOST_NARROW, ROWS_FOR_A_VARIABLE, DiagonalGaussian, Gaussian
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.normal_wishart import NormalGamma, NormalWishart
from torchpart.kernels.pilot import MOST_VARIABLES
from torchpart.kernels.scaling import Scaling
from torchpart.ops.batch import select
from torchpart.ops.random import Rng
from torchpart.registry import from_table
from torchpart.settings import Settings, names, required, setting, table_of

FIRST_ROWS = 100
"""Most columns show a third value within these, and need not be sorted."""


class ProductFamily(BuiltInFamily):
    """The parts' features, coefficients and parameters lie end to end. So do their given inputs."""

    per_view: ClassVar[tuple[str, ...]] = ("parts", "blank_row")

    def __init__(self, parts: Sequence[Family], variables: Sequence[list[int]], device: torch.device) -> None:
        """`variables` has each part's."""
        self.parts = list(parts)
        self.variables = variables
        self.given_columns = sum(part.given_columns for part in parts)
        given = torch.arange(self.given_columns).split([part.given_columns for part in parts])
        count = sum(map(len, variables))
        inputs = [torch.cat([torch.tensor(first), count + rest]) for first, rest in zip(variables, given, strict=True)]
        self.inputs = [index.to(device) for index in inputs]
        self.places = torch.cat(inputs).argsort().to(device)
        self.blank_row = torch.cat([part.blank_row for part in parts])[self.places]
        self.widths = [part.features(part.blank_row[None]).shape[1] for part in parts]
        self.parameter_names = [name for part in parts for name in part.parameter_names]

    @property
    def layout(self) -> Hashable:
        return type(self), tuple(map(stacking_key, self.parts)), tuple(map(tuple, self.variables))

    def _by_input(self, values: Tensor) -> Iterator[tuple[Family, Tensor]]:
        return zip(self.parts, (values.index_select(-1, index) for index in self.inputs), strict=True)

    def _by_feature(self, features: Tensor) -> Iterator[tuple[Family, Tensor]]:
        return zip(self.parts, features.split(self.widths, -1), strict=True)

    def _by_both(self, coefficients: Tensor, values: Tensor) -> Iterator[tuple[Family, Tensor, Tensor]]:
        inputs = (values.index_select(-1, index) for index in self.inputs)
        return zip(self.parts, coefficients.split(self.widths, -1), inputs, strict=True)

    def check(self, values: Tensor) -> None:
        for part, variables in zip(self.parts, self.variables, strict=True):
            part.check(values[:, variables])

    def features(self, values: Tensor) -> Tensor:
        return torch.cat([part.features(inputs) for part, inputs in self._by_input(values)], -1)

    def coordinates(self, values: Tensor) -> Tensor:
        return torch.cat([part.coordinates(inputs) for part, inputs in self._by_input(values)], -1)

    def blanked(self, values: Tensor) -> Tensor:
        return select(torch.cat([part.blanked(inputs) for part, inputs in self._by_input(values)], -1), self.places)

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return torch.stack([part.log_marginal(sums) for part, sums in self._by_feature(statistics)]).sum(0)

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        means, logs = zip(*(part.expectations(sums) for part, sums in self._by_feature(statistics)), strict=True)
        return torch.cat(means, -1), torch.stack(logs).sum(0)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        return torch.cat([part.expected_parameters(sums) for part, sums in self._by_feature(statistics)], -1)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        return torch.cat([part.draw(sums, rng) for part, sums in self._by_feature(statistics)], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return torch.cat([part.parameters(atoms) for part, atoms in self._by_feature(coefficients)], -1)

    def between(self, deviations: Tensor) -> Tensor:
        by_part = deviations.split([len(part.parameter_names) for part in self.parts], -1)
        return torch.cat([part.between(of_part) for part, of_part in zip(self.parts, by_part, strict=True)], -1)

    def without(self, coefficients: Tensor, missing: Tensor) -> Tensor:
        kept = []
        for part, atoms, gaps in self._by_both(coefficients, missing):
            atoms = atoms if gaps.shape[-1] - part.given_columns == 1 else part.without(atoms, gaps)
            kept.append(atoms.where(~part.lacks_all(gaps), 0))
        return torch.cat(kept, -1)

    def by_pattern(self, coefficients: Tensor, missing: Tensor) -> tuple[Tensor, Completion]:
        by_part = [part.by_pattern(atoms, gaps) for part, atoms, gaps in self._by_both(coefficients, missing)]
        kept, completions = zip(*by_part, strict=True)

        def complete(sums: Tensor) -> Tensor:
            return torch.cat([of(part) for of, part in zip(completions, sums.split(self.widths, 2), strict=True)], 2)

        return torch.cat(kept, 2), complete

    def _log_densities(self, coefficients: Tensor, values: Tensor, most_gaps: int) -> Tensor:
        by_part = self._by_both(coefficients, values)
        return torch.stack([part._log_densities(atoms, inputs, most_gaps) for part, atoms, inputs in by_part]).sum(0)

    def impute(self, coefficients: Tensor, values: Tensor, rng: Rng) -> Tensor:
        drawn = [part.impute(atoms, inputs, rng) for part, atoms, inputs in self._by_both(coefficients, values)]
        return select(torch.cat(drawn, -1), self.places)

    @cached_property
    def gaussian_variables(self) -> dict[int, int]:
        """Each variable that a Gaussian part models, with that part's index."""
        gaussian = [at for at, part in enumerate(self.parts) if isinstance(part, NormalGamma | NormalWishart)]
        return {variable: at for at in gaussian for variable in self.variables[at]}

    @cached_property
    def scaling(self) -> Scaling:
        """That of the Gaussian parts, for drawing rounded values. It leaves the other inputs as they are."""
        joined = Scaling.identity(self.places.device)
        joined.centre = torch.zeros_like(self.blank_row)
        joined.spread = torch.ones_like(self.blank_row)
        for part, inputs in zip(self.parts, self.inputs, strict=True):
            if isinstance(part, NormalGamma | NormalWishart):
                joined.centre[inputs], joined.spread[inputs] = part.scaling.centre, part.scaling.spread
        return joined

    def conditional(self, atoms: Tensor, labels: Tensor, z: Tensor, variable: int) -> tuple[Tensor, Tensor]:
        """As its Gaussian part's."""
        at = self.gaussian_variables[variable]
        part: Any = self.parts[at]
        of_part = atoms.split(self.widths, -1)[at], labels, z.index_select(-1, self.inputs[at])
        return part.conditional(*of_part, self.variables[at].index(variable))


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
        parts = list(self._typed)
        named = [name for part in self._typed for name in part.columns]
        for name in named:
            if name not in variables.names:
                raise InputError(f"model.kernel.parts: {unknown('column of values', name, variables.names)}")
        categories = _categories(variables)
        if numbers := [name for name in variables.names if name not in named and name not in categories]:
            parts.append(_Part(columns=numbers, kernel=default_kernel(variables.subset(numbers))))
        if rest := [name for name in categories if name not in named]:
            parts.append(_Part(columns=rest, kernel=Categorical()))
        resolved = []
        for part, (kernel, columns) in zip(parts, replace(self, parts=parts).parts_of(variables), strict=True):
            try:
                resolved.append(replace(part, kernel=kernel.checked_resolve(columns)))
            except InputError as error:
                raise InputError(f"the part for {listing(part.columns)}: {error}") from None
        return replace(self, parts=resolved)

    def family(self, variables: Variables, device: torch.device) -> Family:
        families = [kernel.checked_family(columns, device) for kernel, columns in self.parts_of(variables)]
        return ProductFamily(families, self._places(variables), device)

    @property
    def _typed(self) -> list[_Part]:
        return self.parts or []

    def _places(self, variables: Variables) -> list[list[int]]:
        return [[variables.names.index(name) for name in part.columns] for part in self._typed]

    def parts_of(self, variables: Variables) -> list[tuple[Kernel, Variables]]:
        """Counts and categories are never standardized."""
        plain = replace(variables, standardize=False)
        return [
            (part.kernel, (plain if part.kernel.discrete else variables).subset(part.columns)) for part in self._typed
        ]

    @property
    def is_built_in(self) -> bool:
        return super().is_built_in and all(part.kernel.is_built_in for part in self._typed)

    def _check_family(self, variables: Variables) -> None:
        """Each part has been checked by itself."""

    def category_columns(self, names: list[str]) -> list[str]:
        return [name for part in self._typed for name in part.kernel.category_columns(part.columns)]

    def reads_role(self, role: str) -> bool:
        return any(part.kernel.reads_role(role) for part in self._typed)

    def _conditions(self, variables: Variables, given: Tensor) -> Tensor:
        if variables.given is None:
            return given
        return torch.cat([kernel._conditions(columns, given) for kernel, columns in self.parts_of(variables)], -1)

    def without_rounding(self, variables: Variables) -> tuple[Self, Tensor]:
        parts, steps = [], torch.zeros(len(variables.names), dtype=torch.float64)
        for part, (kernel, columns), at in zip(
            self._typed, self.parts_of(variables), self._places(variables), strict=True
        ):
            kernel, steps[at] = kernel.without_rounding(columns)
            parts.append(replace(part, kernel=kernel))
        return replace(self, parts=parts), steps
