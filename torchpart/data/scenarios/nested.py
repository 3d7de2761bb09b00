"""The scenarios of D'Angelo and Denti (2024), sections 4.1 and 4.2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchpart.data.scenarios.base import Scenario, letters, value_columns
from torchpart.errors import InputError
from torchpart.settings import integer, positive, setting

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


@dataclass(frozen=True, kw_only=True)
class SpotifyLike(FisanUnivariate):
    """Artists of uneven output, in styles that each favour a few of many kinds of song. It is not from the paper.

    The closest two kinds' means are `separation` apart, in units of the largest standard deviation that a kind has.
    """

    name = "spotify_like"
    groups: int = setting(integer(1), 154)
    rows_per_group: int = setting(integer(1), 125)
    rows: int | None = setting(integer(2))
    dimension: int = setting(integer(1), 3)
    clusters: int = setting(integer(2, 1000), 12)
    group_clusters: int = setting(integer(1, 1000), 8)
    separation: float = setting(positive, 8.0)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        rows, shape = self.rows or self.groups * self.rows_per_group, (self.clusters, self.dimension)
        if rows < self.groups:
            raise InputError(f"rows must be at least groups ({self.groups}), not {rows}.")
        # The mixture comes first, so that it is the same at every size.
        means = self._means(rng)
        roots = np.linalg.qr(rng.normal(size=(*shape, self.dimension))).Q * rng.uniform(0.5, 1, shape)[:, None]
        favourites = rng.random((self.group_clusters, self.clusters)).argsort(1) < max(1, self.clusters // 3)
        favourites[np.arange(self.clusters) % self.group_clusters, np.arange(self.clusters)] = True
        weights = (favourites * rng.gamma(3, size=favourites.shape) + 0.05).cumsum(1)

        output = rng.lognormal(0, 0.3, self.groups)
        group = np.arange(self.groups).repeat(1 + rng.multinomial(rows - self.groups, output / output.sum()))
        style = rng.integers(self.group_clusters, size=self.groups)[group]
        atom = np.empty(rows, np.int64)
        for index, cumulative in enumerate(weights):
            atom[style == index] = cumulative.searchsorted(cumulative[-1] * rng.random((style == index).sum()))
        values = rng.standard_normal((rows, self.dimension))
        for index, root in enumerate(roots):
            values[atom == index] = means[index] + values[atom == index] @ root.T
        truth = {"true_group_cluster": letters(style), "true_cluster": letters(atom)}
        return pd.DataFrame({"group": group + 1, **value_columns(values), **truth})

    def _means(self, rng: np.random.Generator) -> np.ndarray:
        """Each is the furthest of many random points from those before, so that they are evenly spread."""
        points = rng.random((20 * self.clusters, self.dimension))
        picks, gaps = [0], np.full(len(points), np.inf)
        while len(picks) < self.clusters:
            gaps = np.minimum(gaps, np.linalg.norm(points - points[picks[-1]], axis=1))
            picks.append(int(gaps.argmax()))
        return (points[picks] - 0.5) * self.separation / gaps.max()
