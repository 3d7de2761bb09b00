"""The same units, seen in several slices: views, or times."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.base import Data
from torchpart.data.variables import Variables
from torchpart.errors import InputError


class UnitData(Data):
    """What multi-view and panel data share."""

    units: pd.DataFrame  # one column: the units' ids
    slices: pd.DataFrame  # one column: the views' names, or the times
    values: list[Tensor]  # for each slice, [unit, variable], NaN where missing
    with_given: list[Tensor]  # the same, followed by the columns that are given
    slice_variables: list[Variables]  # for each slice, the columns from which its kernel takes defaults

    @classmethod
    def kind(cls) -> str:
        return "MultiViewData or PanelData" if cls is UnitData else cls.__name__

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
