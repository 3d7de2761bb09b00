"""The layout of a nested model's tables, whichever method filled them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from torch import Tensor

from torchpart.kernels.family import Family
from torchpart.models.summaries.tables import atoms_table, long_table, numbered

CONCENTRATIONS = ("group_concentration", "atom_concentration")


def nested_tables(
    family: Family, sizes: Mapping[str, Tensor], columns: Sequence[Any], hyperparameters: Sequence[str] = CONCENTRATIONS
) -> dict[str, pd.DataFrame]:
    """The `columns` are the intervals of the atoms, of ω, of π and of the `hyperparameters`."""
    atoms, weights, group_weights, concentrations = columns
    of_groups, of_rows = sizes["groups"], sizes["observations"]
    return {
        "atoms": atoms_table(family.parameter_names, of_rows, atoms),
        "weights": long_table([numbered("group_cluster", of_groups), numbered("cluster", of_rows)], **weights),
        "group_weights": long_table([numbered("group_cluster", of_groups, with_size=True)], **group_weights),
        "hyperparameters": long_table([{"parameter": list(hyperparameters)}], **concentrations),
    }
