"""Rows that fall into known groups."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchpart.data import columns
from torchpart.data.base import Data, Roles
from torchpart.errors import InputError


class GroupedData(Data):
    """One row for each observation, with its group's id and its values. Groups may be of any sizes.

    Build it with `from_frame`, `from_csv` or `from_arrays`. These share their options:

    - `values`: the columns to cluster. The default is every other column of numbers.
    - `group_order`: the groups' ids, in the order wanted. The default is their order of first appearance.
    - `standardize`: whether the kernel's hyperparameters refer to the columns scaled to mean 0 and standard
      deviation 1. Results are in the data's own units either way.
    """

    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None:
        frame = columns.with_text_names(frame)
        if len(frame) < 2:
            raise InputError("the table is empty." if frame.empty else "the table has one row; it needs at least two.")
        if roles.group is None:
            if roles.group_order is not None:
                raise InputError("group_order needs `group`, the column that holds the groups' ids.")
            self._group, self._group_ids = torch.zeros(len(frame), dtype=torch.int64), ["all"]
        else:
            self._group, self._group_ids = columns.ids(frame, roles.group, roles.group_order)
        values = roles.values or columns.numeric_columns(frame, besides=roles.id_columns())
        if roles.group in values:
            raise InputError(f"column {roles.group!r} is both the group and one of the values.")
        self._variables = columns.Variables.from_frame(frame, values, roles.standardize)
        self._roles = replace(roles, values=values)
        self._frame = frame[[*roles.id_columns(), *values]].copy()
        for name, numbers in zip(values, self._variables.values.T, strict=True):
            if name not in self._variables.levels:
                self._frame[name] = numbers.numpy()

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        group: str | None = None,
        values: Sequence[str] | None = None,
        *,
        group_order: Sequence[Any] | None = None,
        standardize: bool = False,
    ) -> Self:
        """From a DataFrame. The ids in column `group` may be of any hashable type."""
        return cls(frame, _roles(group, values, group_order, standardize))

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        group: str | None = None,
        values: Sequence[str] | None = None,
        *,
        group_order: Sequence[Any] | None = None,
        standardize: bool = False,
    ) -> Self:
        """From a CSV or TSV file. Ids stay text, as typed."""
        return cls._from_file(Path(path), _roles(group, values, group_order, standardize))

    @classmethod
    def from_arrays(
        cls,
        values: Any,
        group: Any = None,
        *,
        names: Sequence[str] | None = None,
        group_order: Sequence[Any] | None = None,
        standardize: bool = False,
    ) -> Self:
        """From arrays or tensors: `values` is [row] or [row, variable], and `group` holds each row's id.

        The variables are called y1, y2, ... unless `names` says otherwise.
        """
        frame = columns.frame_of(values, names)
        names = list(frame.columns)
        if group is None:
            return cls(frame, _roles(None, names, group_order, standardize))
        ids = group if isinstance(group, list | tuple | pd.Series) else columns.as_array(group)
        if getattr(ids, "ndim", 1) != 1 or len(ids) != len(frame):
            raise InputError(f"group must hold one id for each of the {len(frame)} rows of values.")
        frame.insert(0, "group", pd.Series(ids).reset_index(drop=True), allow_duplicates=True)
        return cls(frame, _roles("group", names, group_order, standardize))

    def __len__(self) -> int:
        return len(self._group)

    def _describe(self) -> str:
        groups = len(self._group_ids)
        return f"{len(self):,} rows in {groups:,} group{'s' * (groups > 1)}; {', '.join(self._variables.names)}"

    def _group_table(self) -> pd.DataFrame:
        if self._roles.group is None:
            return pd.DataFrame({"group": self._group_ids})
        first_rows = np.unique(self._group.numpy(), return_index=True)[1]
        return self._frame[[self._roles.group]].iloc[first_rows].reset_index(drop=True)

    def _row_table(self) -> pd.DataFrame:
        """One row for each observation: its number, from 1, and its group's id."""
        table = self._frame[self._roles.id_columns()].copy()
        table.insert(0, "row", np.arange(1, len(self) + 1), allow_duplicates=True)
        return table


def _roles(group: Any, values: Any, group_order: Any, standardize: bool) -> Roles:
    """A frame's columns may be labelled by numbers; here they go by their text."""
    if values is not None and not isinstance(values, str):
        values = [str(name) for name in (values if np.iterable(values) else [values])]
    group = None if group is None else str(group)
    return Roles(group=group, values=values, group_order=group_order, standardize=standardize)
