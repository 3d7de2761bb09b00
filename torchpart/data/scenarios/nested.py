"""The scenarios of D'Angelo and Denti (2024), sections 4.1 and 4.2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchpart.data.scenarios.base import Scenario, letters, value_columns
from torchpart.settings import integer, setting

_MEANS = np.array([-5.0, -2.0, 2.0, 5.0, 0.0])
_ATOMS_OF_GROUP_CLUSTER = np.array([[0, 1], [2, 3], [4, 4]])


@dataclass(frozen=True, kw_only=True)
class FisanUnivariate(Scenario):
    """Groups take turns among three distributions, which are even mixtures of two, two and one of five Gaussians."""

    name = "fisan_univariate"
    groups: int = setting(integer(1), 6)
    rows_per_group: int = setting(integer(1), 500)

    def covariances(self) -> np.ndarray:
        return np.full((5, 1, 1), 0.6**2)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        group = np.repeat(np.arange(self.groups), self.rows_per_group)
        atom = _ATOMS_OF_GROUP_CLUSTER[group % 3, rng.integers(2, size=len(group))]
        roots = np.linalg.cholesky(self.covariances())
        values = rng.standard_normal((len(group), roots.shape[1]))
        for index, root in enumerate(roots):
            values[atom == index] = _MEANS[index] + values[atom == index] @ root.T
        truth = {"true_group_cluster": letters(group % 3), "true_cluster": letters(atom)}
        return pd.DataFrame({"group": group + 1, **value_columns(values), **truth})

    def truth(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"groups": table.drop_duplicates("group")["true_group_cluster"], "observations": table["true_cluster"]}


@dataclass(frozen=True, kw_only=True)
class FisanMultivariate(FisanUnivariate):
    """The same in several dimensions, with independent, banded and equal correlations."""

    name = "fisan_multivariate"
    dimension: int = setting(integer(1), 2)

    def covariances(self) -> np.ndarray:
        lag = np.abs(np.subtract.outer(np.arange(self.dimension), np.arange(self.dimension)))
        off_diagonals = [0.0, 0.25 * (lag == 1), 0.0, 0.5, 0.85]
        return 0.2 * np.stack([np.where(lag == 0, 1.0, entries) for entries in off_diagonals])
