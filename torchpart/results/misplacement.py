"""Outside columns by class, where some items are placed in the wrong cluster.

An item's class is unknown, and its cluster in the point estimate is a noisy measure of it. Each draw of the labels
gives a table of one against the other, and so a correction with its own sampling error. An interval is over both. The
columns must be independent of the clustered values, given the class.
"""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchpart.models.summaries.tables import intervals
from torchpart.ops.batch import spans

INTERVAL_DRAWS = 4000
PRIOR_SD = 5.0
"""Of the log odds for a standard deviation of a column, which keeps them finite where the column parts two classes."""
MOST_STEPS, LONGEST_STEP, TOLERANCE = 50, 2.0, 0.05
"""Of Fisher scoring. It stops once a step is under that share of a standard error."""
BLOCK = 2**22


def class_means(placed: Tensor, classes: Tensor, item: Tensor, values: Tensor) -> dict[str, Tensor]:
    """Of one column's `values` [row], by the correction of Bolck, Croon and Hagenaars (2004).

    `placed` is [item], `classes` [draw, item], and `item` [row]. A cluster's mean is a mixture of the classes' means.
    """
    size = int(placed.max()) + 1
    if not len(values):
        return dict.fromkeys(("estimate", "lower", "upper"), values.new_full((size,), torch.nan))
    rows = item.bincount(minlength=len(placed)).double()
    counts = placed.bincount(rows, size)
    items = placed[rows > 0].bincount(minlength=size)
    means = placed[item].bincount(values, size) / counts.clamp(min=1)
    residuals = item.bincount(values - means[placed[item]], len(placed))
    squares = placed.bincount(residuals.square(), size) * items / (items - 1).clamp(min=1)
    tables = _cross_tables(placed, classes, size, rows)
    shares = tables / counts.clamp(min=1)[:, None]
    weights = torch.linalg.pinv(shares * items.sqrt()[:, None]) * items.sqrt()  # [draw, class, cluster]
    estimates = weights @ (means - values.mean()) + values.mean()
    # A draw says which items are misplaced, so their classes' differences are no part of its error.
    differences = estimates[:, None] - means[:, None]
    between = (_cross_tables(placed, classes, size, rows.square()) * differences.square()).sum(2)
    least = squares / items.clamp(min=1)
    if is_share := bool(((values == 0) | (values == 1)).all()):  # one of 0 or 1 is not certain
        least = least.clamp(min=0.5)
    errors = torch.maximum(squares - between, least).sqrt() / counts.clamp(min=1)
    shape = (-(-INTERVAL_DRAWS // len(classes)), len(classes), size)
    noise = torch.from_numpy(stats.t.rvs((items - 1).clamp(min=1).numpy(), size=shape, random_state=0)) * errors
    drawn = estimates + (weights @ noise[..., None])[..., 0]
    is_absent = (tables.sum(1) == 0) | (items == 0)
    found = _summary(estimates.masked_fill(is_absent, torch.nan), drawn.masked_fill(is_absent, torch.nan))
    found = {key: figure.clamp(0, 1) if is_share else figure for key, figure in found.items()}
    return found | {key: found[key].masked_fill(items < 2, torch.nan) for key in ("lower", "upper")}


def log_odds(placed: Tensor, classes: Tensor, size: int, columns: Tensor) -> dict[str, Tensor]:
    """[class but the first, term]: a multinomial logit of the class on an intercept and `columns` [item, column].

    The likelihood is that of the clusters, with the classes summed out (Vermunt, 2010).
    """
    if size == 1:
        return dict.fromkeys(("estimate", "lower", "upper"), columns.new_empty(0, 1 + columns.shape[1]))
    centre, spread = columns.mean(0), columns.std(0)
    design = torch.nn.functional.pad((columns - centre) / spread, (1, 0), value=1.0)
    tables = _cross_tables(placed, classes, size, torch.ones_like(design[:, 0]))
    tables = tables + 1e-3 * (torch.eye(size) + 1e-3)  # a draw may lack a class
    chances = tables / tables.sum(1, keepdim=True)  # [draw, cluster, class]
    start = design.new_zeros(size - 1, design.shape[1])
    start = _maximise(placed, design, chances.mean(0), start)[0]
    estimates, roots = map(torch.stack, zip(*(_maximise(placed, design, one, start) for one in chances), strict=True))
    noise = np.random.default_rng(0).normal(size=(len(classes), start.numel(), -(-INTERVAL_DRAWS // len(classes))))
    noise_of_each = torch.linalg.solve_triangular(roots.mT, torch.from_numpy(noise), upper=True)
    drawn = estimates + noise_of_each.movedim(2, 0).unflatten(2, start.shape)

    def in_the_columns_units(coefficients: Tensor) -> Tensor:
        slopes = coefficients[..., 1:] / spread
        return torch.cat([coefficients[..., :1] - (slopes @ centre)[..., None], slopes], -1)

    return _summary(in_the_columns_units(estimates), in_the_columns_units(drawn))


def _maximise(placed: Tensor, design: Tensor, chances: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients [class but the first, term], and the Cholesky factor of their information."""
    coefficients = start
    for _ in range(MOST_STEPS):
        score = -coefficients / PRIOR_SD**2
        information = torch.eye(start.numel(), dtype=torch.float64) / PRIOR_SD**2
        for block in spans(len(design), BLOCK // (len(chances) * start.numel())):
            shares = torch.nn.functional.pad(design[block] @ coefficients.T, (1, 0)).softmax(1)  # [item, class]
            joint = shares[:, None] * chances
            of_clusters = joint.sum(2, keepdim=True)
            gradients = (joint / of_clusters - shares[:, None])[..., 1:]  # of each cluster's log probability
            score += gradients[torch.arange(len(shares)), placed[block]].T @ design[block]
            factors = ((gradients * of_clusters.sqrt())[..., None] * design[block, None, None]).view(-1, start.numel())
            information += factors.T @ factors
        root = torch.linalg.cholesky(information)
        step = torch.cholesky_solve(score.view(-1, 1), root).view_as(start)
        coefficients = coefficients + step / max(1, float(step.abs().max()) / LONGEST_STEP)
        if (step * score).sum() < TOLERANCE**2:
            break
    return coefficients, root


def _cross_tables(placed: Tensor, classes: Tensor, size: int, weights: Tensor) -> Tensor:
    """[draw, cluster, class]"""
    return torch.stack([(placed * size + drawn).bincount(weights, size**2).view(size, size) for drawn in classes])


def _summary(estimates: Tensor, drawn: Tensor) -> dict[str, Tensor]:
    """The estimate is a median, since a draw that hardly tells two classes apart has a wild one."""
    return intervals(drawn.flatten(0, 1)) | {"estimate": estimates.nanquantile(0.5, 0)}
