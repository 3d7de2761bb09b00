"""A Gaussian kernel's prior for a table that is too wide for `pilot`, set from its principal components.

A vague prior charges each further cluster several nats in every variable. Over hundreds of variables that outweighs
even clusters that are far apart. So where the leading principal components show clear clusters, the prior is narrowed
as far as it takes to keep those. Where they show none, as in noise, or only correlation, the vague prior stays.

The prior with the largest marginal likelihood will not do: it is so narrow that every row is as well off alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.scaling import bulk_moments, bulk_values, cluster_variance
from torchpart.ops.batch import count_labels, sum_rows
from torchpart.ops.kmeans import kmeans, nearest
from torchpart.ops.random import Rng

MOST_ROWS, MOST_COMPONENTS, FEWEST_IN_A_CLUSTER, RESTARTS = 2000, 20, 4, 8
"""Of the pilot. The third is an average, which bounds its number of clusters."""
CLIP = 3.0
"""Standard deviations. Without it, one far value would make a principal component."""
EDGE = 3.0
"""On the Tracy-Widom scale, which noise passes about twice in 1,000 tables (Johnstone, 2001)."""
PRECISIONS = (0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0, 7.0, 10.0, 20.0)
FREEDOMS = (3.0, 4.0, 6.0, 10.0, 15.0, 25.0, 40.0, 60.0, 100.0)
"""The priors to choose from. The first of each is the vague one's."""
KEPT_SHARE, AMPLE_EVIDENCE = 0.5, 3.0
"""Two clusters are kept apart by this share of the most evidence that any of those priors gives, or by this many nats
for each of their rows."""
COHESION = 5.0
"""A cluster must have this many nats for each of its rows over those rows each by itself."""
ROWS_TRIED = 100
OUTLYING_SHARE, MISS = 0.02, 40.0
"""So should any one row's staying, but for this share of them. To miss that by this many nats counts like losing all
the evidence that is needed."""


class _Prior(NamedTuple):
    mean_precision: float
    freedom: float  # of one variable by itself
    within: Tensor  # [variable]: the share of its variance that lies within clusters


def learn_wide_prior(variables: Variables) -> LearntPrior:
    mean, variance = bulk_moments(variables)
    found = _narrowed(variables) or _Prior(PRECISIONS[0], FREEDOMS[0], cluster_variance(torch.ones_like(variance)))
    return LearntPrior(mean, found.mean_precision, found.freedom - 2, (found.within * variance).diag())


def _narrowed(variables: Variables) -> _Prior | None:
    """None if the table shows no clear clusters that the vague prior would lose."""
    values = bulk_values(variables.values)
    if len(values) > MOST_ROWS:
        values = values[Rng(0).uniform((len(values),)).argsort()[:MOST_ROWS]]
    z = _standardised(values)
    labels = _pilot(_signal(_standardised(z.clamp(-CLIP, CLIP)).nan_to_num()))
    return None if labels is None else _least_narrowed(z, labels)


def _standardised(values: Tensor) -> Tensor:
    """A column that is constant becomes NaN, like a missing one."""
    centred = values - values.nanmean(0)
    return centred / centred.square().nanmean(0).sqrt()


def _signal(z: Tensor) -> Tensor:
    """The scores [row, component] on the principal components that stand out from noise."""
    (rows, width), (left, singular, _) = z.shape, torch.linalg.svd(z, full_matrices=False)
    squares, count = singular.square(), 0
    while count < min(MOST_COMPONENTS, rows // FEWEST_IN_A_CLUSTER):
        first, second = math.sqrt(rows - 1 - count), math.sqrt(width - count)
        edge = (first + second) ** 2 + EDGE * (first + second) * (1 / first + 1 / second) ** (1 / 3)
        if squares[count] <= edge * squares[count:].sum() / (first * second) ** 2:
            break
        count += 1
    return left[:, :count] * singular[:count]


def _pilot(scores: Tensor) -> Tensor | None:
    """The best k-means partition by the integrated classification likelihood (Biernacki, Celeux and Govaert, 2000),
    unless that has one cluster. The clusters share a full covariance, so that correlation alone does not part them.
    """
    rows, components = scores.shape
    most = min(2 * components + 2, rows // FEWEST_IN_A_CLUSTER)
    if not components or most < 2:
        return None
    asked = torch.arange(1, most + 1).repeat_interleave(RESTARTS)
    points = scores.expand(len(asked), -1, -1)
    labels = nearest(points, kmeans(points, asked, Rng(0).uniform((len(asked), most))), asked)
    sizes, sums = count_labels(labels, most).double(), sum_rows(points, labels, most)
    total, clusters = scores.T @ scores, sizes.count_nonzero(1)
    within = total - sums.mT @ (sums / sizes.clamp(min=1)[..., None]) + total / rows**2  # so never singular
    fit = -rows / 2 * within.logdet() - rows * torch.special.entr(sizes / rows).sum(1)
    best = (fit - clusters * (components + 1) / 2 * math.log(rows)).argmax()
    return labels[best].unique(return_inverse=True)[1] if clusters[best] > 1 else None


def _least_narrowed(z: Tensor, labels: Tensor) -> _Prior | None:
    """The prior with the fewest degrees of freedom that keeps each of the pilot's clusters apart from its nearest."""
    filled = z.nan_to_num()
    rows = torch.stack([z.isfinite().double(), filled, filled.square()], 1)  # [row, statistic, variable]
    clusters = rows.new_zeros(int(labels.max()) + 1, *rows.shape[1:]).index_add_(0, labels, rows)
    counts, sums, squares = clusters.unbind(1)
    means, sizes = sums / counts.clamp(min=1), labels.bincount().double()
    # As if one more row had the whole variance, so that none is 0.
    within = ((squares - sums * means).clamp(min=0).sum(0) + 1) / ((counts - 1).clamp(min=0).sum(0) + 1)
    neighbours = torch.cdist(means, means).fill_diagonal_(torch.inf).argmin(1)
    both, some = sizes + sizes[neighbours], torch.linspace(0, len(z) - 1, min(len(z), ROWS_TRIED)).long()
    to_part = both * (torch.special.entr(sizes / both) + torch.special.entr(1 - sizes / both))  # in the labels' prior

    def evidence(prior: _Prior) -> Tensor:
        whole = _log_marginal(prior, clusters)
        return whole + whole[neighbours] - _log_marginal(prior, clusters + clusters[neighbours]) - to_part

    priors, holds = [], []
    freedoms = [freedom for freedom in FREEDOMS if freedom <= len(z)]  # a prior is worth no more rows than the table
    for prior in (_Prior(precision, freedom, within) for freedom in freedoms for precision in PRECISIONS):
        whole, alone = _log_marginal(prior, clusters)[labels[some]], _log_marginal(prior, rows[some])
        if (whole / sizes[labels[some]] - alone).mean() >= COHESION:
            staying = whole - _log_marginal(prior, clusters[labels[some]] - rows[some]) - alone
            priors.append(prior)
            holds.append(1 + (staying.quantile(OUTLYING_SHARE) - COHESION) / MISS)
    if not priors:
        return None
    found = torch.stack([evidence(prior) for prior in priors])
    needed = torch.minimum(KEPT_SHARE * found.amax(0), AMPLE_EVIDENCE * both)
    is_real = needed > 0
    if (evidence(_Prior(PRECISIONS[0], FREEDOMS[0], torch.ones_like(within))) >= needed)[is_real].all():
        return None
    shares = torch.minimum((found / needed)[:, is_real].amin(1), torch.stack(holds)).tolist()
    ranked = [(min(1, share), -prior.freedom, share) for prior, share in zip(priors, shares, strict=True)]
    return priors[ranked.index(max(ranked))]


def _log_marginal(prior: _Prior, statistics: Tensor) -> Tensor:
    """[cluster], from their counts, sums and sums of squares; but for a term that is linear in the counts."""
    (precision, freedom, within), (counts, sums, squares) = prior, statistics.unbind(1)
    scale = (freedom - 2) * within
    spread = scale + squares - sums.square() / (precision + counts)
    gammas = ((freedom + counts) / 2).lgamma() - math.lgamma(freedom / 2)
    logs = freedom * scale.log() - (freedom + counts) * spread.log() - (counts / precision).log1p()
    return (gammas + logs / 2).sum(1)
