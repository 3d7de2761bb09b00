"""The columns that a kernel models, as a tensor; and those that it conditions on: an exposure, and covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.columns import LARGEST, column, frame_of, lacking, numbers, places_among
from torchpart.data.frames import named_columns, with_levels, with_text_names
from torchpart.errors import InputError, listing, unknown, warn
from torchpart.ops.placement import share_out
from torchpart.ops.rows import nearest_fill

MAX_COLUMNS = 30
MAX_VARIABLES = 10_000


class Design:
    """A column of numbers stays as it is. One of text gets an indicator for each level but the alphabetically first."""

    def __init__(self, frame: pd.DataFrame, covariates: list[str]) -> None:
        self.levels = {name: _levels(frame, name) for name in covariates}
        coded = {name: indicator for pair in self.levels.items() for name, indicator in _code(frame, *pair).items()}
        if len(coded) > MAX_COLUMNS:
            raise InputError(f"the covariates make {len(coded)} columns once coded, but the limit is {MAX_COLUMNS}.")
        self.names = list(coded)
        self.values = torch.tensor(np.stack(list(coded.values()), 1))  # [row, column]

    def encode(self, frame: pd.DataFrame) -> Tensor:
        """New rows' covariates, in the same columns."""
        coded = [indicator for name, levels in self.levels.items() for indicator in _code(frame, name, levels).values()]
        return torch.tensor(np.stack(coded, 1))

    def varies(self, group: Tensor) -> np.ndarray:
        """[group, column]"""
        return pd.DataFrame(self.values.numpy()).groupby(group.numpy()).nunique().to_numpy() > 1

    def check_rank(self, group: Tensor) -> None:
        """The clusters' means are the intercept, so only what varies within a group can tell a slope from them."""
        where = "within any group" if group.any() else "at all"
        for name, varies in zip(self.names, self.varies(group).T, strict=True):
            if not varies.any():
                raise _inestimable(name, f"it does not vary {where}")
        table = pd.DataFrame(self.values.numpy())
        within_groups = (table - table.groupby(group.numpy()).transform("mean")).to_numpy()
        left = np.abs(np.linalg.qr(within_groups / np.linalg.norm(within_groups, axis=0)).R.diagonal())
        for index, name in enumerate(self.names):
            if index >= len(left) or left[index] < 1e-7:
                reason = f"it is a linear function of {', '.join(self.names[:index])}"
                raise _inestimable(name, f"within groups {reason}" if group.any() else reason)


def _levels(frame: pd.DataFrame, name: str) -> list[Any] | None:
    """None for a column of numbers."""
    cells = columns.column(frame, name)
    if cells.dtype.kind in "bmM" or columns.is_numeric(cells):
        return None
    _, levels = columns.ids(frame, name)
    if len(levels) == 1:
        raise _inestimable(name, f"every row is {levels[0]!r}")
    if len(levels) > MAX_COLUMNS + 1:
        raise InputError(f"covariate {name!r} has {len(levels):,} levels, but the limit is {MAX_COLUMNS + 1}.")
    return sorted(levels, key=str)


def _code(frame: pd.DataFrame, name: str, levels: list[Any] | None) -> dict[str, np.ndarray]:
    if levels is None:
        return {name: columns.numbers(frame, name)}
    codes = columns.places_among(cells := columns.column(frame, name), levels)
    for level in cells[codes < 0][:1]:
        raise unknown(f"level of covariate {name!r}:", level, levels)
    return {f"{name}={level}": (codes == index).astype(float) for index, level in enumerate(levels) if index}


def _inestimable(name: str, reason: str) -> InputError:
    return InputError(f"covariate {name!r} cannot be estimated: {reason}. Leave it out of `covariates`.")


class Given:
    """Its tensors are [row, column]: any exposure, and then the coded covariates.

    A row that has no values needs none of these. Those that it lacks are taken as `typical`.
    """

    def __init__(self, frame: pd.DataFrame, exposure: str | None, covariates: list[str], values: Tensor) -> None:
        self.exposure = exposure
        self.typical = {name: _typical(frame, name) for name in (exposure, *covariates) if name is not None}
        self.design = Design(self.completed(frame, values), covariates) if covariates else None
        self.values = self.encode(frame, values)

    def encode(self, frame: pd.DataFrame, values: Tensor) -> Tensor:
        """For any rows, whose `values` are [row, variable]."""
        frame = self.completed(frame, values)
        coded = [] if self.design is None else [self.design.encode(frame)]
        if self.exposure is not None:
            exposure = columns.numbers(frame, self.exposure)
            if len(bad := np.flatnonzero(exposure <= 0)):
                fault = f"an exposure must be greater than 0, not {exposure[bad[0]]:g}."
                raise columns.bad_cell(self.exposure, bad[0], len(bad), fault)
            coded.insert(0, torch.from_numpy(exposure)[:, None])
        return torch.cat(coded, 1)

    def covariates_of(self, given: Tensor) -> Tensor:
        return given[..., self.exposure is not None :]

    def at(self, grid: Any, points: int) -> pd.DataFrame:
        """These columns of a grid of so many `points`. Any that it lacks are held at their typical value."""
        table = named_columns(grid)
        table = pd.DataFrame(index=range(points)) if table is None else with_text_names(table)
        table = with_levels(table, list(self.typical))
        return pd.DataFrame({name: table.get(name, value) for name, value in self.typical.items()}, table.index)

    def completed(self, frame: pd.DataFrame, values: Tensor) -> pd.DataFrame:
        """With the typical entry wherever a row that has no `values` lacks one."""
        if not (is_unused := values.isnan().all(1).numpy()).any():
            return frame
        for name, typical in self.typical.items():
            cells = frame.get(name, pd.Series(np.nan, frame.index)) if is_unused.all() else columns.column(frame, name)
            frame = frame.assign(**{name: cells})
            if (is_filled := is_unused & columns.lacking(frame, name, is_id=False)).any():
                frame = frame.assign(**{name: cells.astype(object).mask(is_filled, typical).infer_objects()})
        return frame


def _typical(frame: pd.DataFrame, name: str) -> Any:
    """The median of numbers, or the commonest category."""
    cells = columns.column(frame, name)
    if cells.dtype.kind == "b" or columns.is_numeric(cells):
        return float(np.nanquantile(columns.numbers(frame, name, may_be_missing=True), 0.5, method="lower"))
    return next(iter(cells[~columns.lacking(frame, name, is_id=True)].value_counts().index), None)


class Ties(NamedTuple):
    """Each is [variable]."""

    step: Tensor  # the column's `resolution` if at least half its values repeat others, and else 0
    most: Tensor  # how often its commonest value comes


def tally_values(column: Tensor) -> tuple[Tensor, Tensor]:
    """Its distinct values in order, and how often each comes. NumPy sorts them ten times as fast as PyTorch."""
    distinct, counts = np.unique(column[~column.isnan()].numpy(), return_counts=True)
    return torch.from_numpy(distinct), torch.from_numpy(counts)


def resolution(distinct: Tensor, counts: Tensor) -> float:
    """The median gap between neighbouring distinct values, where each gap counts as often as its rarer end."""
    return float(distinct.diff().repeat_interleave(torch.minimum(counts[1:], counts[:-1])).median())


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
    def ties(self) -> Ties:
        ties = Ties(*self.values.new_zeros(2, len(self.names)))

        def tally(first: int, stop: int) -> None:
            for at in range(first, stop):
                distinct, counts = tally_values(self.values[:, at])
                ties.most[at] = counts.max()
                ties.step[at] = resolution(distinct, counts) if 2 * len(counts) <= counts.sum() else 0

        share_out(tally, len(self.names), self.values.numel())
        return ties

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
