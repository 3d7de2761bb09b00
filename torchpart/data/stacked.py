"""A panel as rows, for the models that cluster each value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.archive import ROW_NUMBERS
from torchpart.data.base import Data
from torchpart.data.frames import index_columns, with_levels
from torchpart.data.grouped import GroupedData
from torchpart.data.panel import PanelData, places_of_times, times_of

GROUP, COVARIATE = "group", "covariate"
"""What the time becomes."""


class StackedPanel(GroupedData):
    """One row for each of a long panel's. That panel is what is saved, and what new tables look like.

    As a covariate, a time that is a number stands as it is, and any other by its place in the order, from 1.
    """

    def __init__(self, panel: PanelData, time_as: str) -> None:
        self._panel, self._time_as = panel if panel.roles.time else _long_form(panel), time_as
        panel, roles = self._panel, self._panel.roles
        self._unit, self._time = str(roles.unit), str(roles.time)
        times = panel.slices.iloc[:, 0].astype(str)
        numbers = pd.to_numeric(times, errors="coerce").to_numpy(float)
        self._are_numbers = roles.date_format is None and bool((np.diff(numbers, prepend=-np.inf) > 0).all())
        self._numbers = numbers if self._are_numbers else np.arange(1.0, len(times) + 1)

        of_rows = replace(roles, unit=None, time=None, date_format=None, time_order=None, time_step=None, missing=None)
        if time_as == GROUP:
            of_rows = replace(of_rows, group=self._time, group_order=list(map(str, panel.slices.iloc[:, 0].tolist())))
        else:
            of_rows = replace(of_rows, covariates=[self._time, *(roles.covariates or [])])
        super().__init__(self.as_fitted(panel.stored()), of_rows)

        notes = [note for note in panel.notes if note not in panel.notes_on_cells]
        if time_as == COVARIATE and not self._are_numbers:
            notes.append(f"As a covariate, the times count from 1 to {len(times)}, however far apart they are.")
        self.source, self.reading, self.notes = panel.source, panel.reading, tuple(notes)

    @property
    def as_given(self) -> Data:
        return self._panel

    def as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._time not in (frame := with_levels(frame, [self._time])):
            return frame
        times = times_of(frame, self._panel.roles)
        if self._time_as == COVARIATE and not self._are_numbers:
            times = pd.Series(self._numbers[places_of_times(times, self._panel)])
        return frame.assign(**{self._time: times.array})

    def lengthened(self, frame: pd.DataFrame) -> pd.DataFrame:
        times = [name for name in self._panel.names if name in frame]
        if not times or self._time in frame or self.variables.names != ["value"]:
            return frame
        if self._unit not in frame:
            frame = frame.assign(**{self._unit: np.arange(1, len(frame) + 1)})
        cells: list[dict[str, Any]] = [{self._time: name, "value": frame[name]} for name in times]
        return pd.concat([frame.drop(columns=times).assign(**of_time) for of_time in cells], ignore_index=True)

    def by_item(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = self.lengthened(frame)
        if self._time in frame:
            return frame.assign(**{self._time: times_of(frame, self._panel.roles).array})
        return frame.merge(self._panel.slices, how="cross") if self._unit in frame else frame

    def row_table(self) -> pd.DataFrame:
        table = self._panel.row_cells.copy()
        table.insert(0, "row", self.row_numbers, allow_duplicates=True)
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return StackedPanel, (self._panel, self._time_as)


def _long_form(wide: PanelData) -> PanelData:
    """Its one column of values is called `value`."""
    roles, frame, (time,) = wide.roles, wide.stored().drop(columns=ROW_NUMBERS, errors="ignore"), wide.slices
    unit = str(*wide.units) if roles.unit else "unit"
    shared = frame[[*roles.given_columns(), *index_columns(frame)]].assign(**{unit: wide.units.iloc[:, 0].array})
    cells: list[dict[str, Any]] = [{str(time): name, "value": frame[name]} for name in wide.names]
    table = pd.concat([shared.assign(**of_time) for of_time in cells], ignore_index=True)
    of_long = {"unit": unit, "time": str(time), "values": ["value"], "time_order": wide.names, "date_format": None}
    panel = PanelData(table, replace(roles, **of_long))  # type: ignore[arg-type]
    panel.source, panel.reading, panel.notes = wide.source, wide.reading, wide.notes
    return panel
