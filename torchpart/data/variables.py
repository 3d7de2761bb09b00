"""The columns that a kernel models, as a tensor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data.columns import LARGEST, column, frame_of, lacking, numbers, places_among
from torchpart.data.frames import named_columns, with_levels, with_text_names
from torchpart.data.given import Given
from torchpart.errors import InputError, listing, unknown, warn
from torchpart.ops.gaps import nearest_fill

MAX_VARIABLES = 10_000


@dataclass(frozen=True, eq=False)
class Variables:
    """The columns that a kernel models, as its `resolve` and `family` get them.

    Attributes:
        names: The columns'.
        values: `[row, variable]`, in float64 on the CPU, with NaN where missing. A category is its index among the
            `levels`.
        levels: For each column of categories, those that it has.
    """

    names: list[str]
    values: Tensor  # [row, variable], float64, NaN where missing; for categories, the index of each row's level
    levels: dict[str, list[Any]]  # the columns of categories
    standardize: bool  # whether hyperparameters refer to the columns scaled to mean 0 and standard deviation 1
    given: Given | None = None
    exact: tuple[str, ...] = ()  # the columns whose values are never drawn within their steps

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, names: Sequence[str], standardize: bool) -> "Variables":
        """Constant columns are left out."""
        columns: dict[str, np.ndarray] = {}
        levels: dict[str, list[Any]] = {}
        for name in names:
            cells, seen = column(frame, name), None
            if isinstance(cells.dtype, pd.CategoricalDtype):
                codes, seen = pd.factorize(cells.mask(cells.astype(str).str.strip() == ""))
                values = np.where(codes < 0, np.nan, codes)
            else:
                values = numbers(frame, name, may_be_missing=True)
            if _varies(name, values):
                columns[name] = values
                levels |= {} if seen is None else {name: seen.tolist()}
        if not columns:
            cell = frame[names[0]][~lacking(frame, names[0], is_id=False)].iloc[0]
            raise InputError(f"column {names[0]!r} is constant (every row is {cell}), and no other separates clusters.")
        return cls(list(columns), torch.from_numpy(np.stack(list(columns.values()), 1)), levels, standardize)

    @classmethod
    def pooled(cls, frame: pd.DataFrame, names: Sequence[str], standardize: bool) -> "Variables":
        """The columns end to end, as one variable called `value`."""
        if any(isinstance(column(frame, name).dtype, pd.CategoricalDtype) for name in names):
            cells = pd.concat([frame[name].astype(object) for name in names], ignore_index=True).astype("category")
        else:
            cells = pd.Series(np.concatenate([numbers(frame, name, may_be_missing=True) for name in names]))
        return cls.from_frame(cells.to_frame("value"), ["value"], standardize)

    def subset(self, names: Sequence[str]) -> "Variables":
        values = self.values[:, [self._places[name] for name in names]]
        levels = {name: categories for name, categories in self.levels.items() if name in names}
        return Variables(list(names), values, levels, self.standardize, self.given, self.exact)

    def with_values(self, values: Tensor) -> "Variables":
        """Others, such as residuals, for which hyperparameters have the same units."""
        changed = replace(self, values=values)
        vars(changed)["moments"] = self.moments
        return changed

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.names)}

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Each column's mean and variance, of the values that it has."""
        mean = self.values.nanmean(0)
        return mean, (self.values - mean).square().nansum(0) / ((~self.values.isnan()).sum(0) - 1)

    @cached_property
    def median(self) -> Tensor:
        """Always one of the column's values."""
        return self.values.nanmedian(0).values

    @cached_property
    def filled(self) -> Tensor:
        """The values, with a first guess at each that is missing."""
        return nearest_fill(self.values)

    def with_given(self, values: Tensor) -> Tensor:
        """Values for the table's rows, followed by the columns that are given."""
        return values if self.given is None else torch.cat([values, self.given.values], 1)

    def encode(self, points: Any, may_be_missing: bool = False) -> Tensor:
        """New points as [point, variable]: a frame with these columns, or an array with them in this order."""
        table = named_columns(points)
        points, columns = with_text_names(frame_of(points, self.names) if table is None else table), []
        points = with_levels(points, self.names)
        if points.empty:
            raise InputError("there are no points to evaluate.")
        for name in self.names:
            if name not in points:
                raise InputError(f"the points lack the column {name!r}. They need: {listing(self.names)}.")
            if name in self.levels:
                codes = places_among(points[name], self.levels[name])
                absent = lacking(points, name, is_id=True)
                for level in points[name][(codes < 0) & ~(absent & may_be_missing)][:1]:
                    fault = unknown(f"category of column {name!r}:", level, self.levels[name])
                    if not may_be_missing:
                        raise fault
                    warn(f"A row is placed by its other columns where it has an {fault}")
                columns.append(np.where(codes < 0, np.nan, codes))
            else:
                columns.append(numbers(points, name, may_be_missing))
        return torch.from_numpy(np.stack(columns, 1))

    def decode(self, points: Tensor) -> pd.DataFrame:
        frame = pd.DataFrame(points.numpy(), columns=self.names)
        for name, levels in self.levels.items():
            frame[name] = [levels[int(code)] for code in frame[name]]
        return frame


def _varies(name: str, values: np.ndarray) -> bool:
    if np.isnan(values).all():
        raise InputError(f"column {name!r} is empty: every value is missing.")
    spread = np.nanmax(values) - np.nanmin(values)
    if 0 < spread < 1 / LARGEST:
        raise InputError(f"the values of column {name!r} are too small to square. Change the column's units.")
    return bool(spread > 0)
