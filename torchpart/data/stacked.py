"""A panel as rows, for the models that cluster each of its values by itself."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.archive import ROW_NUMBERS
from torchpart.data.base import Roles
from torchpart.data.frames import INDEX, index_columns
from torchpart.data.grouped import GroupedData
from torchpart.data.panel import PanelData

GROUP, COVARIATE = "group", "covariate"
"""What the time becomes."""


def stacked(panel: PanelData, time_as: str) -> GroupedData:
    """One row for each unit and time. Those two ids are kept as the rows' index, so the results have them.

    A time that is no number enters as a covariate by its place in the order, from 1.
    """
    roles, (unit,), (time,) = panel._roles, panel._units, panel._slices
    frame, values, notes = *_long_table(panel), list(panel._notes)
    frame = frame.assign(**{f"{INDEX}{roles.unit or 'unit'}": frame[unit], f"{INDEX}{time}": frame[time]})
    kept = Roles(values=values, covariates=roles.covariates, exposure=roles.exposure, standardize=roles.standardize)
    kept, times = replace(kept, missing_values=roles.missing_values), panel._slices[time]
    if time_as == GROUP:
        kept = replace(kept, group=str(time), group_order=list(map(str, times.tolist())))
    else:
        covariate, numbers = str(time), pd.to_numeric(times.astype(str), errors="coerce").to_numpy(float)
        if not np.isfinite(numbers).all():
            covariate, numbers = f"{time}_number", np.arange(1.0, len(times) + 1)
            notes.append(f"The times were numbered from 1 to {len(times)}, as the covariate {covariate!r}.")
        frame[covariate] = numbers[pd.Index(times).get_indexer(pd.Index(frame[time]))]
        kept = replace(kept, covariates=[covariate, *(roles.covariates or [])])
    rows = GroupedData(frame, kept)
    rows._source, rows._reading, rows._notes = (
        panel._source,
        panel._reading,
        tuple(dict.fromkeys([*notes, *rows._notes])),
    )
    return rows


def _long_table(panel: PanelData) -> tuple[pd.DataFrame, list[str]]:
    """With the names of its columns of values."""
    roles, (unit,), (time,) = panel._roles, panel._units, panel._slices
    if roles.time is not None:
        return panel._stored().assign(**{roles.time: panel._cells[roles.time]}), roles.value_columns()
    frame, names = panel._stored().drop(columns=ROW_NUMBERS, errors="ignore"), panel._names
    others = frame[[*roles.given_columns(), *index_columns(frame)]].assign(**{str(unit): panel._units[unit].array})
    cells: list[dict[str, Any]] = [{str(time): name, "value": frame[name]} for name in names]
    return pd.concat([others.assign(**of_time) for of_time in cells], ignore_index=True), ["value"]
