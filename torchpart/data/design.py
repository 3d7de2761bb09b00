"""Covariates as a design matrix."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.data import columns
from torchpart.errors import InputError

MAX_COLUMNS = 30


class Design:
    """A column of numbers stays as it is. One of text gets an indicator for each level but the alphabetically first."""

    def __init__(self, frame: pd.DataFrame, covariates: list[str], group: Tensor) -> None:
        coded = {name: values for covariate in covariates for name, values in _code(frame, covariate).items()}
        if len(coded) > MAX_COLUMNS:
            raise InputError(f"the covariates make {len(coded)} columns once coded, but the limit is {MAX_COLUMNS}.")
        table = pd.DataFrame(coded)
        self.names = list(coded)
        self.values = torch.tensor(table.to_numpy(np.float64))  # [row, column]
        by_group = table.groupby(group.numpy())
        self.varies: np.ndarray = by_group.nunique().to_numpy() > 1  # [group, column]
        self._check_rank((table - by_group.transform("mean")).to_numpy())

    def _check_rank(self, within_groups: np.ndarray) -> None:
        """The clusters' means are the intercept, so only what varies within a group can tell a slope from them."""
        for name, varies in zip(self.names, self.varies.T, strict=True):
            if not varies.any():
                raise _inestimable(name, "it does not vary within any group")
        left = np.abs(np.linalg.qr(within_groups / np.linalg.norm(within_groups, axis=0)).R.diagonal())
        for index, name in enumerate(self.names):
            if index >= len(left) or left[index] < 1e-7:
                raise _inestimable(name, f"within groups it is a linear function of {', '.join(self.names[:index])}")


def _code(frame: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    cells = columns.column(frame, name)
    if cells.dtype.kind in "bmM" or columns.is_numeric(cells):
        return {name: columns.numbers(frame, name)}
    codes, levels = columns.ids(frame, name)
    if len(levels) == 1:
        raise _inestimable(name, f"every row is {levels[0]!r}")
    if len(levels) > MAX_COLUMNS + 1:
        raise InputError(f"covariate {name!r} has {len(levels):,} levels, but the limit is {MAX_COLUMNS + 1}.")
    order = sorted(range(len(levels)), key=lambda index: str(levels[index]))
    return {f"{name}={levels[index]}": (codes == index).double().numpy() for index in order[1:]}


def _inestimable(name: str, reason: str) -> InputError:
    return InputError(f"covariate {name!r} cannot be estimated: {reason}. Leave it out of `covariates`.")
