"""The experiments of Colombi et al. (section S5), a small likeness of their shot put data, and a mixture of lines."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchpart.data.scenarios.base import Scenario, letters
from torchpart.settings import integer, number, setting


@dataclass(frozen=True, kw_only=True)
class _Experiment(Scenario):
    rows_per_group: int

    @abstractmethod
    def mixtures(self, rng: np.random.Generator) -> tuple[list[float], list[float], np.ndarray]:
        """The atoms' means and variances, and the weights [group, atom]."""

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        means, variances, weights = self.mixtures(rng)
        atom = np.concatenate([rng.choice(len(means), self.rows_per_group, p=shares) for shares in weights])
        values = rng.normal(np.array(means)[atom], np.sqrt(variances)[atom])
        group = np.arange(len(weights)).repeat(self.rows_per_group) + 1
        return pd.DataFrame({"group": group, "y1": values, "true_cluster": letters(atom)})

    def truth(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"observations": table["true_cluster"]}


@dataclass(frozen=True, kw_only=True)
class Hmfm1(_Experiment):
    """Two groups share a component, which another all but hides in the second."""

    name = "hmfm_1"
    rows_per_group: int = setting(integer(1), 300)

    def mixtures(self, rng: np.random.Generator) -> tuple[list[float], list[float], np.ndarray]:
        return [-3, 0, 1.75], [0.1, 0.5, 1.5], np.array([[0.5, 0.5, 0], [0, 0.2, 0.8]])


@dataclass(frozen=True, kw_only=True)
class Hmfm2(_Experiment):
    """Two groups overlap but share nothing."""

    name = "hmfm_2"
    rows_per_group: int = setting(integer(1), 50)

    def mixtures(self, rng: np.random.Generator) -> tuple[list[float], list[float], np.ndarray]:
        return [0, 1], [1, 1], np.eye(2)


@dataclass(frozen=True, kw_only=True)
class Hmfm3(_Experiment):
    """Twelve groups each have two or three of three components; three more groups share two others.

    The paper prints a `third_mean` of 1, and its authors' script has 3.
    """

    name = "hmfm_3"
    rows_per_group: int = setting(integer(1), 30)
    third_mean: float = setting(number, 1.0)

    def mixtures(self, rng: np.random.Generator) -> tuple[list[float], list[float], np.ndarray]:
        weights = np.zeros((15, 5))
        for group_weights in weights[:12]:
            group_weights[rng.choice(3, rng.integers(2, 4), replace=False)] = 1
        weights[:12, 1] *= 2
        weights[12:, 3:] = 1
        return [-3, 0, self.third_mean, -1.5, 1.5], [0.5] * 5, weights / weights.sum(1, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class HmfmRepeated(Scenario):
    """Units at three levels, measured several times in each group. Group j's coefficient of x is -1 - j / 4."""

    name = "hmfm_repeated"
    groups: int = setting(integer(1), 4)
    units: int = setting(integer(2), 40)
    repeats: int = setting(integer(1), 5)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        group, unit, _ = np.indices((self.groups, self.units, self.repeats)).reshape(3, -1) + 1
        level = rng.integers(3, size=self.groups * self.units).repeat(self.repeats)
        values = rng.normal(2.0 * (level - 1) - (1 + group / 4) * (unit % 2), 0.5)
        return pd.DataFrame({"group": group, "unit": unit, "x": unit % 2, "y1": values, "true_cluster": letters(level)})

    def truth(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"observations": table.drop_duplicates(["group", "unit"])["true_cluster"]}

    def roles(self) -> dict[str, Any]:
        return {"group": "group", "unit": "unit", "covariates": ["x"]}


@dataclass(frozen=True, kw_only=True)
class Lines(Scenario):
    """Rows about two lines in a covariate x. The upper one is the likelier, the larger x is."""

    name = "lines"
    rows: int = setting(integer(2), 200)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        is_upper = rng.random(self.rows) < 0.5
        x = rng.normal(2.0 * is_upper - 1)
        values = rng.normal(np.where(is_upper, 4 + x, -4 - x / 2), 0.5)
        return pd.DataFrame({"x": x, "y1": values, "true_cluster": letters(is_upper.astype(int))})

    def truth(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"observations": table["true_cluster"]}

    def roles(self) -> dict[str, Any]:
        return {"values": ["y1"], "covariates": ["x"]}
