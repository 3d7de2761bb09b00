"""Units that are measured at several times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.base import PathLike, Roles
from torchpart.data.frames import aligned
from torchpart.data.multiview import UnitData, one_row_each
from torchpart.data.times import by_number, on_grid, on_own_clock, order_in_table, places_in_order, positions, ranks
from torchpart.errors import InputError, listing

UNEVEN = 1.5
"""The longest step between times, over the shortest, above which there is a note."""
MAX_CELLS = 50_000_000
MOST_EMPTY = 0.75
"""A panel in which more than this share of the cells have no row is warned about."""
_SHARE_TIMES = 'If their visits fall on different dates, round those with data.time_step, such as "month".'


class PanelData(UnitData):
    """The same variables for each unit at each time. Any value may be missing, and a unit may lack whole times.

    Build it with `from_frame`, `from_file` or `from_arrays`.

    Example:
        ```python
        panel = tp.PanelData.from_frame(tp.simulate("trpm_1"), unit="unit", time="time")
        ```
    """

    _role_keys = (
        "unit",
        "time",
        "values",
        "coordinates",
        "covariates",
        "exposure",
        "date_format",
        "time_order",
        "time_step",
    )
    coordinates: Tensor | None  # [unit, axis]
    cells_of_rows: tuple[Tensor, Tensor]  # in a long table, the places of each row's time and unit
    row_cells: pd.DataFrame  # in a long table, each row's unit and time as the results name them
    notes_on_cells: tuple[str, ...] = ()  # those that do not hold where the rows are taken one by one

    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None:
        frame, names = self._checked(frame, roles)
        others = roles.other_columns()
        roles = replace(roles, values=names if roles.values or roles.time else by_number(names))
        if roles.time is None:
            unit = torch.arange(len(frame))
            values = self._from_wide(frame, roles, others)
        else:
            unit, values = self._from_long(frame, roles, others)
        self._name_apart()
        self.notes_on_cells += uneven_steps(self.slices.iloc[:, 0].tolist(), roles)
        self.notes += self.notes_on_cells
        if len(self.units) < 2:
            raise InputError("the table has one unit; it needs at least two.")
        self.slice_variables = [self.variables] * len(values)
        self._set_cells(list(values))
        self.coordinates = None
        if roles.coordinates:
            self.coordinates = torch.stack([self._coordinate(frame, name, unit) for name in roles.coordinates], 1)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        unit: str | None = None,
        time: str | None = None,
        values: Sequence[str] | None = None,
        *,
        coordinates: Sequence[str] | None = None,
        covariates: Sequence[str] | None = None,
        exposure: str | None = None,
        standardize: bool = False,
        missing: str | None = None,
        missing_values: Sequence[Any] | None = None,
        date_format: str | None = None,
        time_order: Sequence[Any] | None = None,
        time_step: float | str | None = None,
    ) -> Self:
        """From a DataFrame of pandas, polars or Arrow.

        Args:
            frame: With `time` it is long: one row for each unit and time. Without, it is wide: one row for each unit.
            unit: The column of the units' ids.
            time: The column of the times, which are numbers or dates.
            values: The columns to cluster. In a wide table, each is a time.
            coordinates: Columns that say where each unit is.
            covariates: Columns for the `Regression` kernel.
            exposure: A column that multiplies the rate of counts.
            standardize: Whether the kernel's hyperparameters refer to the columns scaled to mean 0 and standard
                deviation 1. Results are in the data's own units either way.
            missing: `"drop"` leaves out the rows that have a missing value.
            missing_values: Texts or numbers that mean "missing", in any column but the ids.
            date_format: Such as `"%d/%m/%Y"`, for dates that can be read in several ways.
            time_order: The times, in the order wanted, for labels that have none of their own.
            time_step: A grid to round the times to: a number, or a period such as `"month"`.
        """
        options = {"standardize": standardize, "missing": missing, "missing_values": missing_values}
        times = {"time": time, "date_format": date_format, "time_order": time_order, "time_step": time_step}
        others = {"coordinates": coordinates, "covariates": covariates, "exposure": exposure}
        return cls._tidied(frame, Roles.of(unit=unit, values=values, **others, **times, **options))

    @classmethod
    def from_csv(
        cls, path: PathLike, unit: str | None = None, time: str | None = None, values: Any = None, **options: Any
    ) -> Self:
        """From a file of any kind. Ids stay text, as typed.

        Args:
            path: Text, which may be compressed; or a file of Excel, Parquet, Feather, R, Stata or SPSS.
            unit: As in `from_frame`.
            time: As in `from_frame`.
            values: As in `from_frame`.
            **options: The other arguments of `from_frame`, and keys for the reader, such as `sheet` or `decimal`.
        """
        return cls._read(path, unit=unit, time=time, values=values, **options)

    from_file = from_csv

    @classmethod
    def from_arrays(
        cls,
        values: Any,
        unit: Any = None,
        time: Any = None,
        *,
        names: Sequence[str] | None = None,
        coordinates: Any = None,
        standardize: bool = False,
    ) -> Self:
        """From arrays or tensors. Those of pandas that have a row for each unit are matched by their indices.

        Args:
            values: `[unit, time]` or `[unit, time, variable]`, with NaN where missing.
            unit: The units' ids; by default 1, 2, ...
            time: The times, likewise.
            names: Of the variables; by default y1, y2, ...
            coordinates: `[unit, axis]`.
            standardize: As in `from_frame`.
        """
        inputs, notes = aligned({"values": values, "unit": unit, "coordinates": coordinates})
        values, unit, coordinates = inputs.values()
        array = columns.as_array(values)
        if array.ndim not in (2, 3):
            raise InputError(f"values must be [unit, time] or [unit, time, variable], not {list(array.shape)}.")
        frame = columns.frame_of(array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]), names)
        names = list(frame.columns)
        index = np.indices(array.shape[:2]).reshape(2, -1)
        for role, given, count, at in zip(("unit", "time"), (unit, time), array.shape, index, strict=False):
            ids = columns.id_series(role, np.arange(1, count + 1) if given is None else given, count)
            frame.insert(0, role, ids.iloc[at].reset_index(drop=True), allow_duplicates=True)
        if coordinates is not None:
            places = columns.frame_of(coordinates).rename(columns=lambda name: f"coordinate{name[1:]}")
            if len(places) != len(array):
                raise InputError(f"coordinates must have one row for each of the {len(array)} units.")
            frame = pd.concat([frame, places.iloc[index[0]].reset_index(drop=True)], axis=1)
            coordinates = list(places.columns)
        roles = Roles.of(unit="unit", time="time", values=names, coordinates=coordinates, standardize=standardize)
        return cls._tidied(frame, roles, notes)

    @classmethod
    def _tidy(cls, frame: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles, list[str]]:
        """Any order of the times that comes from the table, and not from their labels, becomes `time_order`."""
        frame, roles, notes = super()._tidy(frame, roles)
        if roles.time is None or roles.unit is None:
            return frame, roles, notes
        times = columns.column(frame, roles.time)
        if roles.time_step is not None:
            frame = frame.assign(**{roles.time: on_own_clock(times, roles.date_format)})
        elif roles.time_order is None and roles.date_format is None:
            order, note = order_in_table(times, columns.column(frame, roles.unit))
            roles = replace(roles, time_order=order)
            notes = notes + [note] * bool(note)
        return frame, roles, notes

    def _from_long(self, frame: pd.DataFrame, roles: Roles, others: list[str]) -> tuple[Tensor, Tensor]:
        """Each row's unit, and the values [time, unit, variable], followed by the columns that are given."""
        if roles.unit is None or roles.time is None or roles.values is None:
            raise InputError("a table with `time` also needs `unit`: the column of the units' ids.")
        self._keep(frame, roles, others, roles.values)
        frame = frame.assign(**{roles.time: times_of(frame, roles)})
        (unit, ids), (spelling, times) = columns.ids(frame, roles.unit), columns.ids(frame, roles.time)
        time = torch.from_numpy(_places(times, frame[roles.time].dtype, roles).astype(np.int64))[spelling]
        if rows := columns.first_repeat(time * len(ids) + unit):
            where = f"rows {rows[0] + 1} and {rows[1] + 1} are both for {roles.unit} {ids[unit[rows[0]]]!r}"
            where += f" at {roles.time} {times[spelling[rows[0]]]}"
            if roles.time_step is None or self.variables.levels:
                raise InputError(f"{where}. Keep one row for each unit and time.")
            averaged = "Rows that data.time_step puts in the same cell were averaged."
            self.notes_on_cells += (f"{averaged} For example, {where}.",)
        self.units, self.slices = columns.id_table(frame, roles.unit, unit), columns.id_table(frame, roles.time, time)
        self.cells_of_rows = time, unit
        self.row_cells = frame[[roles.unit]].assign(**{roles.time: self.slices[roles.time].array[time.numpy()]})
        shape = (len(self.slices), len(ids), len(self.variables.names))
        if np.prod(shape) > MAX_CELLS:
            raise InputError(f"{shape[1]:,} units at {shape[0]:,} times are too many. {_SHARE_TIMES}")
        if (empty := 1 - len(frame) / (shape[0] * shape[1])) > MOST_EMPTY:
            self.warnings += (f"The panel is {empty:.0%} empty, so few units are seen together. {_SHARE_TIMES}",)
        cells, given = cell_means(self.variables.values, time, unit, shape), self.variables.given
        if given is None:
            return unit, cells
        of_cells = cell_means(given.values, time, unit, shape)
        typical = given.encode(given.at(None, 1), cells[0, :1])
        return unit, torch.cat([cells, of_cells.where(~of_cells.isnan(), typical)], 2)

    def _row_keys(self) -> pd.DataFrame:
        return self.units if self.roles.time is None else self.row_cells

    def _from_wide(self, frame: pd.DataFrame, roles: Roles, others: list[str]) -> Tensor:
        names = roles.values or []
        if roles.time_step is not None:
            raise InputError("time_step needs `time`: it rounds the times of a long table.")
        if roles.time_order is not None:
            places: np.ndarray | None = places_in_order(names, roles.time_order)
        else:
            places = ranks(names, "the columns' names", roles.date_format)
        if places is not None:
            names = [names[index] for index in places.argsort(kind="stable")]
        self.units = one_row_each(frame, roles.unit, self.row_numbers)
        self.slices = pd.DataFrame({"time": names})
        self._keep(frame, roles, others, names, pooled=True)
        return self.variables.with_given(self.variables.values).view(len(names), len(frame), -1)

    def _coordinate(self, frame: pd.DataFrame, name: str, unit: Tensor) -> Tensor:
        """It need be given in only one of a unit's rows."""
        given = pd.Series(columns.numbers(frame, name, may_be_missing=True)).groupby(unit.numpy())
        lowest = given.min().to_numpy()
        highest = given.max().to_numpy()
        for at in np.flatnonzero(lowest != highest)[:1]:
            fault = "is missing" if np.isnan(lowest[at]) else f"changes over time, from {lowest[at]} to {highest[at]}"
            raise InputError(
                f"column {name!r}: the coordinate of unit {self.units.iloc[:, 0].tolist()[at]!r} {fault}. "
                "Each unit needs one fixed place."
            )
        if np.ptp(lowest) == 0:
            raise InputError(f"column {name!r} is the same for every unit. Leave it out of `coordinates`.")
        return torch.tensor(lowest)

    def describe(self) -> str:
        times = len(self.slices)
        return f"{len(self):,} units at {times:,} time{'s' * (times > 1)}; {listing(self.variables.names)}"


def times_of(frame: pd.DataFrame, roles: Roles) -> pd.Series:
    """Each row's, on the grid of any `time_step`."""
    assert roles.time is not None
    if roles.time_step is None:
        return columns.column(frame, roles.time)
    spelling, times = columns.ids(frame, roles.time)
    return pd.Series(on_grid(times, roles.time_step, f"column {roles.time!r}", roles.date_format)[spelling.numpy()])


def uneven_steps(times: list[Any], roles: Roles) -> tuple[str, ...]:
    """A note, if the `times`, which are in order, have steps of very different lengths."""
    try:
        found = positions(times, "", None if roles.time_step else roles.date_format, counted=True)
    except InputError:  # their order has been given
        return ()
    if found is None or len(steps := np.diff(found)) < 2 or not 0 < UNEVEN * steps.min() < steps.max():
        return ()
    longest, shortest = (f"{times[at]} to {times[at + 1]}" for at in (steps.argmax(), steps.argmin()))
    return (
        f"The times are unevenly spaced, but the step from {longest} counts the same as that from {shortest}. For a "
        "long step to count as several, add a row without values for each time between.",
    )


def places_of_times(times: pd.Series, data: UnitData) -> np.ndarray:
    """Of some rows' `times`, among those of the `data`."""
    places = columns.places_among(times, data.slices.iloc[:, 0].tolist())
    for row in np.flatnonzero(places < 0)[:1]:
        raise InputError(
            f"column {data.roles.time!r}, row {row + 1}: {times.iloc[row]} is not one of the fitted times "
            f"({listing(data.names)})."
        )
    return places


def cell_means(values: Tensor, time: Tensor, unit: Tensor, shape: tuple[int, ...]) -> Tensor:
    """From rows to [time, unit, variable], with NaN where there is no value."""
    sums = values.new_zeros(*shape[:2], values.shape[1]).index_put_((time, unit), values.nan_to_num(), accumulate=True)
    return sums.div_(torch.zeros_like(sums).index_put_((time, unit), (~values.isnan()).double(), accumulate=True))


def _places(times: list[Any], dtype: Any, roles: Roles) -> np.ndarray:
    """Of the distinct `times` of a long table, in their order."""
    if roles.time_order is not None:
        return places_in_order(times, roles.time_order)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return dtype.categories.get_indexer(pd.Index(times)).argsort().argsort()
    date_format = None if roles.time_step else roles.date_format
    if (places := ranks(times, f"column {roles.time!r}", date_format, counted=True)) is None:
        raise InputError(
            f"column {roles.time!r} must hold only numbers or only dates (such as 2005-01-31), so that the times can "
            f"be put in order, but it has {listing([repr(time) for time in times])}. Dates in another form need "
            "data.date_format, and any other labels data.time_order."
        )
    return places
