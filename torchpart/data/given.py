"""The columns that a kernel conditions on, and does not model: an exposure, and covariates."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.data.design import Design
from torchpart.data.frames import named_columns, with_levels, with_text_names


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
