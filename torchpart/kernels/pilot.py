"""A quick clustering of some rows, from which the Gaussian kernels take their default priors.

A vague prior charges each further cluster several nats in every variable, and takes strongly correlated columns for one
cluster. So the prior is centred on the covariance within the pilot's clusters. This is empirical Bayes.

The pilot is a Gaussian mixture whose components share one covariance, with their number chosen by BIC (Fraley and
Raftery, 2002). It has its own random numbers, so every seed of a fit has the same prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.scaling import bulk_values, location_in_prior_units, rounding
from torchpart.ops.batch import one_hot
from torchpart.ops.kmeans import kmeans, nearest
from torchpart.ops.mixture import normalise_
from torchpart.ops.random import Rng
from torchpart.ops.rows import nearest_fill

MOST_VARIABLES = 40
"""With more, the pilot clusters the principal components."""
FEW, MANY = tuple(range(1, 10)), (12, 16, 24, 32)
"""Numbers of components. The second count only where they are not tiles."""
CLEAR, EVEN, FEWEST_TILES = 0.9, 0.5, 6
"""From this many, components are taken for tiles of skewed or heavy-tailed clusters. They are not if they have this
mean largest responsibility, and a lower quartile of sizes that is this share of their mean."""
STARTS, STEPS, ROUNDS = 2, 20, 3
"""For each number of components and each metric; of EM; and of fresh starts, in the metric of the best so far."""
FEWEST_ROWS = 5
"""A smaller component is stray rows. No more components are tried than would have this many each."""
LEAST_RIDGE, LEAST_VARIANCE = 1e-6, 1e-14
"""Shares of the variances within components and in all, which keep the covariance of collinear columns invertible."""
MOST_ROWS = 2000
"""Of the pilot. It takes a sample of a longer table."""
VAGUE_MEAN_PRECISION, MOST_MEAN_PRECISION = 0.01, 0.1
"""The first is for a pilot with one cluster. A narrower prior than the second makes surplus clusters almost free."""
LEAST_OUTWEIGHING = 3
"""How many times a cluster's rows outweigh a prior mean that was moved. With less, its intervals are too narrow."""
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
MOST_COMPONENTS, ROWS_FOR_A_COMPONENT = 20, 4
EDGE = 3.0
"""On the Tracy-Widom scale, which noise passes about twice in 1,000 tables (Johnstone, 2001)."""
STRONG = 2.0
"""Times the noise's variance. Along a weaker component, it does not pay to cut a cluster of independent variables."""
LEAST_NOISE = 1e-4
"""As a share of a column's variance."""
CLIP = 3.0
"""Standard deviations. Without it, one far value would make a component."""


class Pilot(NamedTuple):
    """In a batch, each field has a leading axis."""

    bic: Tensor  # on the scale of a log likelihood
    shares: Tensor  # [row, component]
    means: Tensor  # [component, variable]
    within: Tensor  # [variable, variable]; on a wide table, just its diagonal

    @property
    def sizes(self) -> Tensor:
        return self.shares.sum(-2)

    @property
    def is_cluster(self) -> Tensor:
        """[component]: false for strays."""
        return self.sizes >= min(FEWEST_ROWS - 0.5, float(self.sizes.max()))

    @property
    def is_tiling(self) -> bool:
        """If so, `within` understates the clusters' own covariance."""
        is_clear = self.shares.amax(1).mean() > CLEAR
        is_even = self.sizes.quantile(0.25) > EVEN * self.sizes.mean()
        return len(self.means) >= FEWEST_TILES and not (is_clear and is_even)


def fit_pilot(values: Tensor, blur: Tensor) -> tuple[Pilot, bool]:
    """The pilot, and whether its components are tiles: they look so, or more would fit better and those look so.

    `values` [row, variable] have no gaps and no constant column. `blur` [variable] is their rounding's variance.
    """
    if values.shape[1] > MOST_VARIABLES:
        return _on_components(values, blur)
    centre = values.mean(0)
    spread = values.std(0)
    z = (values - centre) / spread
    blur = blur / spread**2
    rng = Rng(0)
    best = _best_of(_step(z, blur, z.new_ones(1, len(z), 1)))
    whole = best.within
    # Clusters that are far apart hide those that are near, until distances are measured within clusters.
    for _ in range(ROUNDS):
        found = _fitted(z, blur, FEW, [best.within] * STARTS, rng)
        if found.bic <= best.bic + 1:
            break
        best = found
    is_tiling = best.is_tiling
    if len(z) >= 2 * FEWEST_ROWS * MANY[0]:
        many = _fitted(z, blur, MANY, [whole, best.within], rng)
        if many.bic > best.bic:
            is_tiling = many.is_tiling
            best = best if is_tiling else many
    return best._replace(means=centre + spread * best.means, within=best.within * spread.outer(spread)), is_tiling


def _on_components(values: Tensor, blur: Tensor) -> tuple[Pilot, bool]:
    scores = principal_scores(values)
    bic = values.new_zeros(())
    shares = torch.ones_like(values[:, :1])
    is_tiling = False
    if scores.shape[1]:
        (bic, shares, *_), is_tiling = fit_pilot(scores, torch.zeros_like(scores[0]))
    means = shares.T @ values / shares.sum(0)[:, None]
    squares = sum(own @ (values - mean).square() for own, mean in zip(shares.T, means, strict=True))
    # As if one more row had the whole variance, so that none is 0.
    return Pilot(bic, shares, means, (squares + values.var(0)) / (len(values) - len(means) + 1) + blur), is_tiling


def _fitted(z: Tensor, blur: Tensor, counts: tuple[int, ...], metrics: list[Tensor], rng: Rng) -> Pilot:
    """By EM, from k-means starts on the columns as standardized and as whitened by each covariance in `metrics`."""
    asked = torch.tensor(counts).clamp(max=max(1, len(z) // FEWEST_ROWS)).unique()
    most, labels = int(asked.max()), []
    for metric in metrics:
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(metric), z.T, upper=False).T
        for scaled in (z / metric.diag().sqrt(), whitened):
            points = scaled.expand(len(asked), -1, -1)
            labels.append(nearest(points, kmeans(points, asked, rng.uniform((len(asked), most))), asked))
    if 2 in asked:  # k-means overlooks one telling column among many, so each also makes a cut by itself
        labels.append((z.T > 0).long())
    fits = _step(z, blur, one_hot(torch.cat(labels), most))
    for _ in range(STEPS):
        fits = _step(z, blur, fits.shares)
    return _best_of(fits)


def _best_of(fits: Pilot) -> Pilot:
    """Without its empty components."""
    best = Pilot(*(field[fits.bic.argmax()] for field in fits))
    is_used = best.sizes > 0.5
    return best._replace(shares=best.shares[:, is_used], means=best.means[is_used])


def _step(z: Tensor, blur: Tensor, shares: Tensor) -> Pilot:
    """One of EM, for a batch of `shares` [batch, row, component]."""
    rows, size = z.shape
    sizes = shares.sum(1)
    sums = shares.mT @ z
    squares = z.T @ z + rows * blur.diag()
    means = sums / sizes.clamp(min=1e-9)[..., None]
    scatter = (squares - sums.mT @ means) / rows
    # With few rows for each variable the correlations are mostly noise, and are shrunk.
    ridge = LEAST_RIDGE + (size / rows) ** 2
    variances = scatter.diagonal(dim1=1, dim2=2).clamp(min=0)
    within = (scatter + (ridge * variances + LEAST_VARIANCE).diag_embed()) / (1 + ridge)

    root = torch.linalg.cholesky(within)
    precision = torch.cholesky_inverse(root)
    pulls = means @ precision
    is_used = sizes > 0.5
    constants = (sizes / rows).log().masked_fill(~is_used, -torch.inf) - torch.linalg.vecdot(pulls, means) / 2
    logits = constants[:, None] + z @ pulls.mT
    common = (precision * squares).sum((1, 2)) / 2 + rows * root.diagonal(dim1=1, dim2=2).log().sum(1)
    # The penalty is raised for few rows, as in the corrected AIC (Hurvich and Tsai, 1989).
    components = is_used.sum(1)
    penalty = components * (size + 1) / 2 * math.log(rows) * rows / (rows - 2 * components).clamp(min=1)
    bic = normalise_(logits).sum(1) - common - penalty
    return Pilot(bic, logits, means, within)


class Factors(NamedTuple):
    """In the hyperparameters' units."""

    loadings: Tensor  # [factor, variable]; there may be none
    variances: Tensor  # [variable]: what the factors leave
    freedom: float  # of the prior on a cluster's multiple of that covariance
    room: float  # that covariance, as a multiple of the pilot's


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
        of_means = self.of_means(whitened, self.variances)
        return {**of_means, "degrees_of_freedom": freedom, "scale": times * within}

    def cluster_variances(self) -> Tensor:
        """[cluster, variable], as if each cluster had one more row, with the common variances."""
        by_cluster = zip(self.pilot.shares[:, self.pilot.is_cluster].T, self.centres, strict=True)
        squares = torch.stack([shares @ (self.values - centre).square() for shares, centre in by_cluster])
        return (squares + self.variances) / (self.sizes[:, None] + 1)

    def of_means(self, offsets: Tensor, variances: Tensor, room: float = 1.0) -> dict[str, Tensor | float]:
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
        precision = min(precision, float(self.sizes.mean()) / LEAST_OUTWEIGHING)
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
        if not self.is_tiling and excess * math.sqrt(rows / 2) <= MOST_KURTOSIS:
            return Factors(loadings, variances, MOST_WEIGHT * size, 1.0)
        return Factors(loadings * ROOM**0.5, variances * ROOM, FIXING_FREEDOM, ROOM)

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


def principal_scores(values: Tensor) -> Tensor:
    """[row, component], each with a mean square of 1, from `values` [row, variable].

    The columns are scaled so that their noise is alike, which a first look at the components shows.
    """
    z = _standardised(_standardised(values).clamp(-CLIP, CLIP))
    noise = 1 - (_fewest(z).T @ z).square().sum(0) / len(z)
    return _fewest(z / noise.clamp(min=LEAST_NOISE).sqrt()) * len(z) ** 0.5


def _fewest(z: Tensor) -> Tensor:
    """Orthonormal scores. Rows that are noisier than others make components too, but not once all have one length."""
    levelled = torch.nn.functional.normalize(z) * z.norm() / len(z) ** 0.5
    return torch.linalg.qr(z @ min(_standing_out(z), _standing_out(levelled), key=len).T).Q


def _standing_out(z: Tensor) -> Tensor:
    """[component, variable]"""
    (rows, width), (_, singular, axes) = z.shape, torch.linalg.svd(z, full_matrices=False)
    squares, count = singular.square(), 0
    while count < min(MOST_COMPONENTS, rows // ROWS_FOR_A_COMPONENT, width // 2):
        first = math.sqrt(rows - 1 - count)
        second = math.sqrt(width - count)
        edge = (first + second) ** 2 + EDGE * (first + second) * (1 / first + 1 / second) ** (1 / 3)
        if squares[count] <= max(STRONG * rows, edge * squares[count:].sum() / (first * second) ** 2):
            break
        count += 1
    return axes[:count]


def _standardised(values: Tensor) -> Tensor:
    """A constant column becomes 0."""
    centred = values - values.mean(0)
    return (centred / centred.square().mean(0).sqrt()).nan_to_num()
