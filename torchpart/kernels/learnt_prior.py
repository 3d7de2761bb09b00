"""The Gaussian kernels' default priors, which are learnt from a pilot clustering.

A vague prior charges each further cluster several nats in every variable, and takes strongly correlated columns for one
cluster. So the prior is centred on the covariance within the pilot's clusters. This is empirical Bayes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.pilot import MOST_VARIABLES, Pilot, fit_pilot, principal_scores
from torchpart.kernels.scaling import bulk_values, location_in_prior_units, rounding
from torchpart.ops.random import Rng
from torchpart.ops.rows import nearest_fill

MOST_ROWS = 2000
"""Of the pilot. It takes a sample of a longer table."""
VAGUE_MEAN_PRECISION, MOST_MEAN_PRECISION = 0.01, 0.1
"""The first is for a pilot with one cluster. A narrower prior than the second makes surplus clusters almost free."""
MOST_PRECISION_PER_ROW = 1 / 3
"""Of a prior mean that was moved, for each row of an average cluster. With more, its intervals are too narrow."""
LEAST_WEIGHT, MOST_WEIGHT = 3.0, 12.0
"""In rows, of the prior of a cluster's covariance."""
MOST_WIDENING = 2.0
"""In rows. More would bias the variances of a cluster of 30."""
MOST_KURTOSIS = 3.0
"""Standard errors. With more, the pilot's clusters are not Gaussian."""
ROOM = 2.0
"""A cluster that the pilot cuts into tiles, or that has factors and is not Gaussian, is taken to have this many times
the pilot's covariance."""
FIXING_FREEDOM = 1e8
"""In many variables no weaker prior stops rows with heavy tails from forming shells, each with its own variance."""


class Factors(NamedTuple):
    """In the hyperparameters' units."""

    loadings: Tensor  # [factor, variable]; there may be none
    variances: Tensor  # [variable]: what the factors leave
    room: float  # the covariance that those make, as a multiple of the pilot's

    @property
    def freedom(self) -> float:
        """Of the prior on a cluster's multiple of that covariance."""
        return FIXING_FREEDOM if self.room > 1 else MOST_WEIGHT * len(self.variances)


class LearntPrior:
    """Its tensors are in the hyperparameters' units."""

    def __init__(self, variables: Variables) -> None:
        self.steps = rounding(variables)
        values = _ordinary_rows(variables)
        self.values = location_in_prior_units(values, variables)
        self.pilot, self.is_tiling = fit_pilot(self.values, self.steps**2 / 12)
        self.centres, self.sizes = self.pilot.means[self.pilot.is_cluster], self.pilot.sizes[self.pilot.is_cluster]
        self.width = max(1, values.shape[1] / MOST_VARIABLES)  # a cluster pays for its parameters in every variable
        self.mean, within = self.sizes @ self.centres / self.sizes.sum(), self.pilot.within
        self.variances = within if within.ndim == 1 else within.diag()

    def inverse_wishart(self, size: int, freedom: float | None) -> dict[str, Tensor | float]:
        """A `Gaussian`'s settings, for blocks of `size` variables, which is 1 or all. `freedom` may have been typed."""
        within, offsets = self.pilot.within, self.centres - self.mean
        if size == 1 or within.ndim == 1:
            within, whitened = self.variances, offsets / self.variances.sqrt()
        else:
            within = (within + within.T) / 2
            whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(within), offsets.T, upper=False).T
        # With many variables, a weak prior whose mean is right expects thin clusters. So some rows are added to it.
        widening = min((size - 1) / 4, MOST_WIDENING)
        freedom = freedom or size + 1 + max(LEAST_WEIGHT + widening, self._weight())
        times = max(1, freedom - size - 1) + widening
        if self.is_tiling or _kurtosis(self.pilot, self.values) > MOST_KURTOSIS:
            # That would cut clusters that are not Gaussian into pieces, so the precision is centred instead.
            times = freedom * (ROOM if self.is_tiling else 1)
        return {**self.mean_prior(whitened, self.variances), "degrees_of_freedom": freedom, "scale": times * within}

    def cluster_variances(self) -> Tensor:
        """[cluster, variable], as if each cluster had one more row, with the common variances."""
        by_cluster = zip(self.pilot.shares[:, self.pilot.is_cluster].T, self.centres, strict=True)
        squares = torch.stack([shares @ (self.values - centre).square() for shares, centre in by_cluster])
        return (squares + self.variances) / (self.sizes[:, None] + 1)

    def mean_prior(self, offsets: Tensor, variances: Tensor, room: float = 1.0) -> dict[str, Tensor | float]:
        """The prior of a cluster's mean, for a kernel whose covariance is `room` times the pilot's.

        `offsets` are the `centres` less the `mean`, where that covariance is the identity. The mean was fitted to those
        few centres, which takes one degree of freedom from their variance.
        """
        if len(offsets) == 1:
            return {"mean": self.mean, "mean_precision": VAGUE_MEAN_PRECISION}
        between = float(offsets.square().sum(0).mean() / (len(offsets) - 1) - self.sizes.reciprocal().mean() / room)
        precision = 1 / max(between, 1 / (MOST_MEAN_PRECISION * self.width**3))
        if self.width == 1 or room > 1:
            return {"mean": self.mean, "mean_precision": precision}
        precision = min(precision, MOST_PRECISION_PER_ROW * float(self.sizes.mean()))
        return {"mean": self._moved_mean(variances.sqrt(), precision), "mean_precision": precision}

    def _moved_mean(self, deviation: Tensor, precision: float) -> Tensor:
        """The mean, moved by about its standard error in a direction in which the rows vary little or not at all.

        A mean that is fitted in many variables lies much closer to the rows than the true one does. Taken as known, it
        makes a cluster for each row fit better than the true clusters, unless the covariance has room. The move charges
        each partition what integrating the mean out would, to first order about the pilot's partition.
        """
        rows, size = self.values.shape
        axes = torch.linalg.svd((self.values - self.mean) / deviation, full_matrices=False).Vh
        axes = axes[: min(rows - 1, size // 2)]
        direction = Rng(0).normal([size])
        direction -= axes @ direction @ axes
        information = (1 / (1 / precision + 1 / self.sizes)).sum()
        charged = 1 - 1 / self.width  # for as many variables as a narrow table has, the low precision is charge enough
        return self.mean + deviation * direction * (charged / (information * direction.square().mean())).sqrt()

    def factors(self) -> Factors:
        """What the columns have in common within clusters."""
        residuals = self.values - self.pilot.shares @ self.pilot.means
        (rows, size), scores = residuals.shape, principal_scores(residuals)
        loadings = scores.T @ residuals / rows
        squares = (residuals - scores @ loadings).square() + self.steps**2 / 12
        # As if one more row had the whole variance, so that none is 0.
        variances = (squares.sum(0) + self.variances) / max(1, rows + 1 - len(self.centres) - len(loadings))
        # In Gaussian clusters, each row's squared length is a multiple of a chi-squared.
        lengths = (squares / variances).sum(1)
        labels = self.pilot.shares.argmax(1)
        means = labels.bincount(lengths) / labels.bincount()
        excess = float((lengths / means[labels] - 1).square().nanmean()) * (size - len(loadings)) / 2 - 1
        is_gaussian = not self.is_tiling and excess * math.sqrt(rows / 2) <= MOST_KURTOSIS
        room = 1.0 if is_gaussian else ROOM
        return Factors(loadings * room**0.5, variances * room, room)

    def _weight(self) -> float:
        """Low where the clusters' variances differ, or may for all that their rows can tell, so each keeps its own.

        A prior with the weight of w rows lets log variances vary by about 2 / w. This allows twice what is seen.
        """
        seen = float(self.cluster_variances().log().var(0, correction=0).mean())
        error = float((2 / self.sizes).mean())  # the variance of a cluster's log variance
        chance = min(seen, error * (1 - 1 / len(self.sizes)))
        # A few variances cost a cluster little, so they are left to its own rows, in case the pilot has cut it in two.
        most = MOST_WEIGHT * self.width
        most = min(most, 2 * (len(self.mean) + 1)) if len(self.sizes) > 1 else most
        return round(min(most, 1 / (seen - chance + (chance + error) / self.width)))


def without_slopes(variables: Variables, x: Tensor, group: Tensor) -> Variables:
    """The values less a least-squares slope on `x` [row, covariate] for each `group` [row].

    Clusters that are far apart spoil such a slope, so a column stays as it is if its clusters are tighter that way.
    """
    groups = int(group.max()) + 1
    y = bulk_values(variables.filled)

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(groups, values.shape[1]).index_add_(0, group, values)

    centred = (x - (by_group(x) / group.bincount()[:, None])[group]) / x.std(0)
    gram, cross = (torch.stack([by_group(column[:, None] * of) for column in centred.T], 1) for of in (centred, y))
    slopes = torch.linalg.pinv(gram, atol=1e-9) @ cross / x.std(0)[:, None]
    left = variables.values - sum(column[:, None] * slopes[group, at] for at, column in enumerate(x.T))
    if (left.nanmean(0) - left).abs().nansum(0).min() == 0:
        return variables
    is_tighter = LearntPrior(variables.with_values(left)).variances < LearntPrior(variables).variances
    return variables.with_values(left.where(is_tighter, variables.values))


def _ordinary_rows(variables: Variables) -> Tensor:
    """A sample with its gaps filled, and without its far values unless they are all that varies in some column."""
    values = variables.values
    if len(values) > MOST_ROWS:
        sample = values[Rng(0).integers(len(values), [MOST_ROWS]).unique()]
        # A column that is empty or constant in the sample adds the rows of its two extremes.
        lacking = values[:, (sample - sample.nanmedian(0).values).abs().nansum(0) == 0].T
        extremes = [(sign * column).nan_to_num(torch.inf).argmin() for column in lacking for sign in (1, -1)]
        values = torch.cat([sample, values[[int(row) for row in extremes]]])
    filled = nearest_fill(values)
    bulk = bulk_values(filled)
    kept = filled[(bulk == filled).all(1)]
    # In a wide table with heavy tails, most rows have a far value.
    return kept if 2 * len(kept) > len(filled) and (kept.amax(0) > kept.amin(0)).all() else bulk


def _kurtosis(pilot: Pilot, values: Tensor) -> float:
    """Mardia's (1974), over the clusters that have more rows than variables, in standard errors above a Gaussian's."""
    labels, d, excess, variance = pilot.shares.argmax(1), values.shape[1], 0.0, 0.0
    for rows in (values[labels == label] for label in labels.unique()):
        if (n := len(rows)) > d + 2:
            lengths = n * torch.linalg.qr(rows - rows.mean(0)).Q.square().sum(1)
            excess += float(lengths.square().sum()) - n * d * (d + 2) * (n - 1) / (n + 1)
            variance += 8 * d * (d + 2) * (n - 3) * (n - d - 1) * (n - d + 1) / ((n + 3) * (n + 5)) * (n / (n + 1)) ** 2
    return excess / math.sqrt(variance) if variance else 0.0
