"""The scenarios of Franzolini, Lijoi and Prünster (2023), section 5.1 and appendix D."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from torchpart.data.scenarios.base import Scenario, letters
from torchpart.settings import integer, setting

_SIZES = (50, 19, 9, 22)


class _Normals(NamedTuple):
    """One Gaussian of variance 0.5, or a mixture of two."""

    first: float
    second: float = 0.0
    second_weight: float = 0.0

    def draw(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their errors' clusters: 0 if unmixed, 1 for the lower component and 2 for the upper."""
        upper = rng.random(rows) < self.second_weight
        return rng.normal(np.where(upper, self.second, self.first), 0.5**0.5), (1 + upper) * (self.second_weight > 0)


class _Skewed(NamedTuple):
    """A Gamma law of mean 1."""

    shape: float

    def draw(self, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return rng.gamma(self.shape, 1 / self.shape, rows), np.full(rows, 3)


@dataclass(frozen=True, kw_only=True)
class ShdpFactor(Scenario):
    """Four groups of different means, each split in two by a hidden factor. `scale` multiplies the paper's sizes."""

    name = "shdp_factor"
    laws: ClassVar[tuple[_Normals | _Skewed, ...]] = tuple(_Normals(mean, mean + 2, 0.5) for mean in (0, 2, 4, 6))
    partition: ClassVar[tuple[int, ...]] = (0, 1, 2, 3)
    scale: int = setting(integer(1), 1)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        sizes = self.scale * np.array(_SIZES)
        by_group = [law.draw(rows, rng) for law, rows in zip(self.laws, sizes, strict=True)]
        values, clusters = map(np.concatenate, zip(*by_group, strict=True))
        truth = {"true_group_cluster": letters(np.repeat(self.partition, sizes)), "true_cluster": letters(clusters)}
        return pd.DataFrame({"group": np.repeat(list("CGMS"), sizes), "y1": values, **truth})

    def truth(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"groups": table.drop_duplicates("group")["true_group_cluster"]}


class ShdpOutlier(ShdpFactor):
    """DGP 1: the middle groups are alike, and the first group's last value is an outlier."""

    name = "shdp_outlier"
    laws = (_Normals(0), _Normals(1), _Normals(1), _Normals(2))
    partition = (0, 1, 1, 2)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        table = super().draw(rng)
        last = self.scale * _SIZES[0] - 1
        table.loc[last, ["y1", "true_cluster"]] = [table["y1"][last] + 4, "E"]
        return table


class ShdpShape(ShdpFactor):
    """DGP 2: the first group differs in shape too."""

    name = "shdp_shape"
    laws = (_Normals(-1, 1, 0.5), _Normals(1), _Normals(1), _Normals(2))
    partition = (0, 1, 1, 2)


class ShdpSkewed(ShdpFactor):
    """DGP 3: the second group is skewed."""

    name = "shdp_skewed"
    laws = (_Normals(0), _Skewed(3), _Normals(1), _Normals(2))
    partition = (0, 1, 1, 2)


class ShdpLopsided(ShdpShape):
    """DGP 4: the first group is an uneven mixture."""

    name = "shdp_lopsided"
    laws = (_Normals(-1, 1, 0.3), _Normals(1), _Normals(1), _Normals(2))


class ShdpEqual(ShdpFactor):
    """DGP 5: all have the same mean, but the last has another shape."""

    name = "shdp_equal"
    laws = (_Skewed(10), _Skewed(10), _Skewed(10), _Normals(0, 2, 0.5))
    partition = (0, 0, 0, 0)
