"""The same units, seen in several slices: what views and times share, and the views."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.base import Data, PathLike, Roles
from torchpart.data.frames import aligned
from torchpart.data.times import by_number
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing
from torchpart.settings import mapping

Views = Mapping[str, Sequence[str]]


class UnitData(Data):
    """What multi-view and panel data share."""

    units: pd.DataFrame  # one column: the units' ids
    slices: pd.DataFrame  # one column: the views' names, or the times
    values: list[Tensor]  # for each slice, [unit, variable], NaN where missing
    with_given: list[Tensor]  # the same, followed by the columns that are given
    slice_variables: list[Variables]  # for each slice, the columns from which its kernel takes defaults

    @property
    def names(self) -> list[str]:
        """Of the slices, as a config writes them."""
        return self.slices.iloc[:, 0].astype(str).tolist()

    def _set_cells(self, with_given: list[Tensor]) -> None:
        self.with_given = with_given
        self.values = [cells[:, : len(of.names)] for cells, of in zip(with_given, self.slice_variables, strict=True)]

    def _name_apart(self) -> None:
        """Results have a column for the units and one for the slices."""
        self.units = self.units.rename(columns={name: f"{name}_" for name in self.slices.columns})

    def columns_of(self, at: int, points: Tensor) -> Tensor:
        """From [point, variable] to the variables of one slice."""
        return points[:, [self.variables.names.index(name) for name in self.slice_variables[at].names]]

    def _row_keys(self) -> pd.DataFrame:
        return self.units

    def has_values(self, partition: str, slices: int) -> Tensor:
        return torch.stack([~values.isnan().all(1) for values in self.values])

    def group_table(self) -> pd.DataFrame:
        return self.slices

    def __len__(self) -> int:
        return len(self.units)


def one_row_each(frame: pd.DataFrame, unit: str | None, numbers: np.ndarray) -> pd.DataFrame:
    """The units' ids in a wide table; without a column for them, the rows' `numbers`."""
    if unit is None:
        return pd.DataFrame({"row": numbers})
    codes, ids = columns.ids(frame, unit)
    if rows := columns.first_repeat(codes):
        raise InputError(
            f"column {unit!r}, rows {rows[0] + 1} and {rows[1] + 1}: the unit {ids[codes[rows[0]]]!r} is repeated. "
            "A wide table has one row for each unit; for a long one, name the column of times in `time`."
        )
    return frame[[unit]]


class MultiViewData(UnitData):
    """One row for each unit, whose columns fall into views. Any value may be missing, and so may a unit's whole view.

    Build it with `from_frame`, `from_file` or `from_arrays`.

    Example:
        ```python
        views = tp.MultiViewData.from_frame(table, {"first": ["y1"], "second": ["y2"]})
        ```
    """

    _role_keys = ("unit", "views", "values", "covariates", "exposure")

    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None:
        if roles.views and roles.values:
            raise InputError("give either views, or values to make each column a view, but not both.")
        frame, names = self._checked(frame, roles)
        names = names if roles.value_columns() else by_number(names)
        views = roles.views or {name: [name] for name in names}
        self.units = one_row_each(frame, roles.unit, self.row_numbers)
        self._keep(frame, replace(roles, views=views, values=None), roles.other_columns(), names)
        modelled = set(self.variables.names)
        views = {view: kept for view in views if (kept := [name for name in views[view] if name in modelled])}
        self.slices = pd.DataFrame({"view": list(views)})
        self._name_apart()
        self.slice_variables = [self.variables.subset(view_columns) for view_columns in views.values()]
        self._set_cells([view.with_given(view.values) for view in self.slice_variables])

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        views: Views | None = None,
        unit: str | None = None,
        *,
        values: Sequence[str] | None = None,
        covariates: Sequence[str] | None = None,
        exposure: str | None = None,
        standardize: bool = False,
        missing: str | None = None,
        missing_values: Sequence[Any] | None = None,
    ) -> Self:
        """From a wide DataFrame of pandas, polars or Arrow.

        Args:
            frame: One row for each unit.
            views: Each view's name and columns. The default is one view for each column of numbers.
            unit: The column of the units' ids.
            values: In place of `views`, columns that are each a view.
            covariates: Columns for the `Regression` kernel.
            exposure: A column that multiplies the rate of counts.
            standardize: Whether the kernel's hyperparameters refer to the columns scaled to mean 0 and standard
                deviation 1. Results are in the data's own units either way.
            missing: `"drop"` leaves out the rows that have a missing value.
            missing_values: Texts or numbers that mean "missing", in any column but the ids.
        """
        options = {"standardize": standardize, "missing": missing, "missing_values": missing_values}
        roles = Roles.of(views=views, values=values, unit=unit, covariates=covariates, exposure=exposure, **options)
        return cls._tidied(frame, roles)

    @classmethod
    def from_csv(cls, path: PathLike, views: Views | None = None, unit: str | None = None, **options: Any) -> Self:
        """From a file of any kind. Ids stay text, as typed.

        Args:
            path: Text, which may be compressed; or a file of Excel, Parquet, Feather, R, Stata or SPSS.
            views: As in `from_frame`.
            unit: As in `from_frame`.
            **options: The other arguments of `from_frame`, and keys for the reader, such as `sheet` or `decimal`.
        """
        return cls._read(path, views=views, unit=unit, **options)

    from_file = from_csv

    @classmethod
    def from_arrays(cls, views: Mapping[str, Any], unit: Any = None, *, standardize: bool = False) -> Self:
        """From arrays, sparse matrices or tensors. Those of pandas are matched by their indices.

        Args:
            views: For each view's name, `[unit]` or `[unit, variable]`, with NaN where missing. View a's variables are
                called a_1, a_2, ...
            unit: The units' ids.
            standardize: As in `from_frame`.
        """
        of_views = {f"view {name}": values for name, values in mapping("views", views).items()}
        inputs, notes = aligned(of_views | {"unit": unit})
        unit = inputs.pop("unit")
        frames = {str(name): columns.frame_of(values) for name, values in zip(views, inputs.values(), strict=True)}
        if len({len(frame) for frame in frames.values()}) != 1:
            sizes = ", ".join(f"{name} has {len(frame)}" for name, frame in frames.items())
            raise InputError(f"every view needs one row for each unit, with NaN for gaps, but {sizes or 'none has'}.")
        for name, frame in frames.items():
            frame.columns = pd.Index([f"{name}_{column[1:]}" for column in frame.columns])
        wide = pd.concat(frames.values(), axis=1)
        if unit is not None:
            wide.insert(0, "unit", columns.id_series("unit", unit, len(wide)))
        names = {name: list(frame.columns) for name, frame in frames.items()}
        roles = Roles.of(views=names, unit=None if unit is None else "unit", standardize=standardize)
        return cls._tidied(wide, roles, notes)

    def describe(self) -> str:
        names = self.names
        return f"{len(self):,} units in {len(names):,} view{'s' * (len(names) > 1)}; {listing(names)}"
