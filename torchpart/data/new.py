"""New rows and units, checked against the data that a model was fitted to."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.base import Data, read_columns
from torchpart.data.frames import named_columns, with_levels, with_text_names, without_codes
from torchpart.data.grouped import GroupedData
from torchpart.data.multiview import MultiViewData
from torchpart.data.panel import cell_means, places_of_times, times_of
from torchpart.data.tables.reading import Reading
from torchpart.data.units import UnitData, one_row_each
from torchpart.errors import InputError, TorchpartWarning, listing

Encoder = Callable[[int, pd.DataFrame], Tensor]
"""From a slice's index and some rows to what its kernel takes of them, [row, input]."""


class NewRows:
    """A group's number is its index in the data, or higher if it is new.

    Without ids, each row is a new group; unless the fit has no notion of groups, and so only the one.
    """

    def __init__(self, data: GroupedData, frame: pd.DataFrame, encode: Encoder, has_groups: bool) -> None:
        roles, self.known, count = data._roles, len(data._group_ids), len(frame)
        given = frame[[name for name in data._as_given._roles.id_columns() if name in frame]]
        frame = data._as_fitted(frame)
        self.values, fitted = encode(0, frame), data._variables.given
        self.given = None if fitted is None else fitted.encode(frame, self.values[:, : len(data._variables.names)])
        numbers = pd.DataFrame({"row": np.arange(1, count + 1)})
        if roles.group in frame:
            codes, ids = columns.ids(frame, str(roles.group))
            places = torch.from_numpy(columns.places_among(ids, data._group_ids))
            self.group = torch.where(places < 0, self.known + (places < 0).cumsum(0) - 1, places)[codes]
            self.group_ids, self.group_index = columns.id_table(frame, str(roles.group), codes), codes
        else:
            self.group_ids, self.group_index = numbers, torch.arange(count)
            self.group = self.known + self.group_index if has_groups else torch.zeros(count, dtype=torch.int64)
        self.frame, self.keys = frame, numbers
        self.item, self.item_ids = torch.arange(count), pd.concat([numbers, given], axis=1)
        if roles.unit in frame:
            columns.ids(frame, str(roles.unit))
            by_item = given.groupby(list(given), sort=False, observed=True)
            self.item = torch.from_numpy(by_item.ngroup().to_numpy(copy=True))
            self.item_ids = given.drop_duplicates(ignore_index=True)
            if has_groups and roles.group not in frame:
                self.group = self.known + self.item

    def ids(self, partition: str) -> pd.DataFrame:
        return self.group_ids if partition == "groups" else self.item_ids

    def chunks(self, whole_groups: bool = False, size: int = 256) -> Iterator[Tensor]:
        """Sets of about `size` rows that part no item and no new group, nor with `whole_groups` any group."""
        bundle = torch.where((self.group >= self.known) | whole_groups, len(self.item) + self.group, self.item)
        bundle, order = bundle.sort(stable=True)
        lengths = bundle.unique_consecutive(return_counts=True)[1]
        chunk = ((lengths.cumsum(0) - lengths) // size).repeat_interleave(lengths)
        yield from order.split(chunk.unique_consecutive(return_counts=True)[1].tolist())

    def refuse_new_groups(self, reason: str) -> None:
        for row in (self.group >= self.known).nonzero()[:1, 0].tolist():
            raise InputError(f"row {row + 1} is not in a group of the fitted data, and {reason}.")


class NewUnits:
    """A view or a time that the table lacks counts as missing."""

    def __init__(self, data: UnitData, frame: pd.DataFrame, encode: Encoder) -> None:
        roles, variables, unit = data._roles, data._variables, torch.arange(len(frame))
        names = roles.value_columns()
        if not set(names) & set(frame):
            raise InputError(f"the table has none of the fitted columns: {listing(names)}.")
        if roles.time is None:
            self.units = one_row_each(frame, roles.unit if roles.unit in frame else None, np.arange(1, len(frame) + 1))
            self.keys, frame = self.units, frame.assign(**dict.fromkeys(set(names) - set(frame), np.nan))
        if isinstance(data, MultiViewData):
            self.values = [encode(view, frame) for view in range(len(data._slices))]
        elif roles.time is None:
            self.values = [encode(time, frame.assign(value=frame[name])) for time, name in enumerate(data._names)]
        else:
            unit, ids = columns.ids(frame, str(roles.unit))
            self.units, times = columns.id_table(frame, str(roles.unit), unit), times_of(frame, roles)
            time = torch.from_numpy(places_of_times(times, data))
            if (rows := columns.first_repeat(time * len(ids) + unit)) and (roles.time_step is None or variables.levels):
                raise InputError(f"rows {rows[0] + 1} and {rows[1] + 1} are for the same unit and time. Keep one.")
            self.keys = frame[[roles.unit]].assign(**{roles.time: data._slices.iloc[:, 0].array[time.numpy()]})
            self.values = list(cell_means(encode(0, frame), time, unit, (len(data._slices), len(ids))))
        self.frame, self.unit, self.axes = frame, unit, roles.coordinates or []

    def ids(self, partition: str) -> pd.DataFrame:
        return self.units

    def coordinates(self) -> Tensor:
        """[unit, axis]"""
        given = pd.DataFrame({name: columns.numbers(self.frame, name, may_be_missing=True) for name in self.axes})
        places = given.groupby(self.unit.numpy()).mean()
        for unit in np.flatnonzero(places.isna().any(axis=1))[:1]:
            raise InputError(f"unit {self.units.iloc[unit, 0]} has no {' and '.join(self.axes)}.")
        return torch.tensor(places.to_numpy())


def new_items(
    data: Data, new: Any, categories: Sequence[str], encode: Encoder, has_groups: bool, reading: Reading
) -> NewRows | NewUnits:
    """From a file, a frame, or an array of the values alone."""
    if isinstance(new, str | os.PathLike):
        reading = reading._with_defaults(decimal=data._reading.decimal, encoding=data._reading.encoding)
        new, notes = read_columns(Path(new), data._as_given._roles, reading, categories)
        for note in notes:
            warnings.warn(note, TorchpartWarning, stacklevel=3)
    table, roles = named_columns(new), data._as_given._roles
    frame = with_text_names(columns.frame_of(new, roles.value_columns()) if table is None else table)
    frame = without_codes(with_levels(frame, [*roles.other_columns(), *roles.value_columns()]), roles.missing_values)
    if frame.empty:
        raise InputError("there are no rows to predict.")
    if isinstance(data, UnitData):
        return NewUnits(data, frame, encode)
    assert isinstance(data, GroupedData)
    has_groups &= (group := data._roles.group) is not None
    if has_groups and group not in frame:
        message = f"There is no column {group!r}, so each item is taken as a new group."
        warnings.warn(message, TorchpartWarning, stacklevel=3)
    return NewRows(data, frame, encode, has_groups)
