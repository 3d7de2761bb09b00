"""Long tables of parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor


def long_table(axes: list[Mapping[str, Any] | pd.DataFrame], **values: Tensor) -> pd.DataFrame:
    """One row for each cell of the `values`, which share a shape. `axes` holds the columns that label each axis."""
    shape = next(iter(values.values())).shape
    positions = np.indices(shape).reshape(len(shape), -1)
    labels = [pd.DataFrame(axis).iloc[at].reset_index(drop=True) for axis, at in zip(axes, positions, strict=True)]
    cells = pd.DataFrame({name: value.reshape(-1).numpy() for name, value in values.items()})
    return with_distinct_names(pd.concat([*labels, cells], axis=1))


def numbered(name: str, sizes: Tensor, with_size: bool = False) -> dict[str, Any]:
    """The axis of a partition's reported clusters, which are numbered from 1."""
    return {name: np.arange(1, len(sizes) + 1), **({"size": sizes.numpy()} if with_size else {})}


def with_distinct_names(table: pd.DataFrame) -> pd.DataFrame:
    """Where a user's column has the name of one of ours, which come later or are `row`, add `_` to the user's."""
    names = list(table.columns)
    for index in sorted(range(len(names)), key=lambda index: index == 0 and names[0] == "row"):
        while names.count(names[index]) > 1:
            names[index] += "_"
    return table.set_axis(names, axis=1)
