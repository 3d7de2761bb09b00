"""A quick clustering of some rows, from which the Gaussian kernels take their default priors.

The pilot is a Gaussian mixture whose components share one covariance, with their number chosen by BIC (Fraley and
Raftery, 2002). It has its own random numbers, so every seed of a fit has the same prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.ops.batch import one_hot
from torchpart.ops.kmeans import kmeans, nearest
from torchpart.ops.mixture import normalise_
from torchpart.ops.random import Rng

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
