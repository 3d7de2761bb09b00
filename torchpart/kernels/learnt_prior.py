"""The default prior of a Gaussian kernel, from a pilot's clusters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.pilot import Pilot, fit_pilot
from torchpart.kernels.scaling import bulk_values, in_data_units, in_prior_units, location_in_prior_units, rounding
from torchpart.ops.gaps import nearest_fill
from torchpart.ops.random import Rng

MOST_ROWS, MOST_VARIABLES = 2000, 40
"""Of the pilot. It takes a sample of a longer table, and `wide` has the rule for a wider one."""
VAGUE_MEAN_PRECISION, MOST_MEAN_PRECISION = 0.01, 0.1
"""The first is for a pilot with one cluster. A narrower prior makes surplus clusters almost free."""
TILES_IN_A_CLUSTER = 2
"""A cluster that the pilot cuts into tiles is taken to have this many times their covariance."""
LEAST_WEIGHT, MOST_WEIGHT, WEIGHT_OF_TILES = 3.0, 12.0, 5.0
"""In rows, of the prior of a cluster's covariance."""
MOST_WIDENING = 2.0
"""In rows. More would bias the variances of a cluster of 30."""


class LearntPrior(NamedTuple):
    """In the hyperparameters' units."""

    mean: Tensor  # [variable]
    mean_precision: float
    weight: float  # the degrees of freedom beyond the fewest at which a covariance has a mean
    within: Tensor  # [variable, variable]
    is_of_tiles: bool = False

    def scale(self, freedom: float, size: int) -> Tensor:
        """Of an inverse Wishart prior on `size` variables.

        Its mean is a little more than `within`.
        """
        if self.is_of_tiles:
            return self.within * TILES_IN_A_CLUSTER * freedom
        return self.within * (max(1, freedom - size - 1) + _widening(size))


def _widening(size: int) -> float:
    """With many variables, a weak prior whose mean is right expects thin clusters, and splinters them. So this many
    rows are added to its scale, and to its least weight.
    """
    return min((size - 1) / 4, MOST_WIDENING)


def learn_prior(variables: Variables, is_diagonal: bool) -> LearntPrior:
    values = _ordinary_rows(variables)
    blur = in_data_units(rounding(variables), variables) ** 2 / 12
    pilot, is_tiling = fit_pilot(values, blur)
    within = pilot.within.diag().diag() if is_diagonal else (pilot.within + pilot.within.T) / 2
    centres = pilot.means[pilot.is_cluster]
    mean = centres.mean(0)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(within), (centres - mean).T, upper=False)
    mean_precision = VAGUE_MEAN_PRECISION
    if len(centres) > 1:
        mean_precision = min(MOST_MEAN_PRECISION, 1 / float(whitened.var(1).mean()))
    least = LEAST_WEIGHT + _widening(1 if is_diagonal else len(within))
    weight = WEIGHT_OF_TILES if is_tiling else max(least, _weight(pilot, values))
    within = in_prior_units(in_prior_units(within, variables).T, variables)
    return LearntPrior(location_in_prior_units(mean, variables), mean_precision, weight, within, is_tiling)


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
    kept = filled[(bulk_values(filled) == filled).all(1)]
    return kept if len(kept) > 1 and (kept.amax(0) > kept.amin(0)).all() else filled


def _weight(pilot: Pilot, values: Tensor) -> float:
    """Low where the components' variances differ, or may for all that their rows can tell, so that each keeps its own.

    A prior with the weight of w rows lets log variances vary by about 2 / w. This allows twice what is seen.
    """
    shares, means = pilot.shares[:, pilot.is_cluster], pilot.means[pilot.is_cluster]
    sizes = shares.sum(0)
    squares = torch.einsum("rc,rcv->cv", shares, (values[:, None] - means).square())
    logs = ((squares + pilot.within.diag()) / (sizes[:, None] + 1)).log()
    spread = logs.var(0, correction=0).mean() + (2 / sizes).mean()
    return float(spread.reciprocal().clamp(max=MOST_WEIGHT).round())
