"""Each unit's value at the next time.

In the model a cluster's parameters are drawn afresh at each time, so its own forecast is the same for every unit. This
one is instead a regression of each step of the panel on the unit's and its cluster's past. A step has two parts.

- The units' mean change. Of three simple rules, it follows the one that has done best on the earlier steps.
- A unit's own part. Its predictors are how far the unit lies from its cluster and its cluster from the rest, in their
  values and in their last changes.

The errors are those that the same rules made on the earlier steps, on the scale of the latest.
"""

import torch
from torch import Tensor

from torchpart.kernels.scaling import bulk_values
from torchpart.ops.batch import sum_rows
from torchpart.ops.random import Rng

DISCOUNT = 0.8
"""Each step counts for this share of the next."""
RIDGE = 0.02
"""Of a predictor's sum of squares. It leans the regression toward a random walk."""
_TINY = 1e-300


def draw_forecasts(values: Tensor, clusters: Tensor, last: Tensor, rng: Rng) -> Tensor:
    """[draw, unit] for one variable, from its `values` and the estimated `clusters` [time, unit].

    `last` [draw, unit] has the last time's values, with draws in their gaps.
    """
    values = bulk_values(values.flatten()[:, None]).view_as(values)
    changes = values.diff(dim=0)
    if not (has_changes := changes.isfinite().any(1)).any():  # no unit is seen at two times in a row
        return last + (values - values.nanmean()).square().nanmean().sqrt() * rng.normal(last.shape)
    common = changes.nanmean(1)
    before = torch.cat([torch.zeros_like(changes[:1]), changes])
    predictors = torch.cat([_departures(values, clusters), _departures(before, clusters)], 2)
    own_changes = changes - common[:, None]
    own = _own_parts(predictors[:-1][has_changes], own_changes[has_changes], predictors[-1], len(last), rng)
    drawn = last + _common_part(common[has_changes], len(last), rng)[:, None] + own
    return drawn.clamp(min=0) if not (values < 0).any() else drawn


def _departures(values: Tensor, clusters: Tensor) -> Tensor:
    """[time, unit, 2]: of each unit from its cluster's mean, and of that from the mean of all. Unknown ones are 0."""
    totals_and_counts = torch.stack([values.nan_to_num(), values.isfinite().double()], 2)
    sums = sum_rows(totals_and_counts, clusters, int(clusters.max()) + 1)
    means = (sums[..., 0] / sums[..., 1]).gather(1, clusters)
    return torch.stack([values - means, means - values.nanmean(1, keepdim=True)], 2).nan_to_num()


def _recency(steps: int) -> Tensor:
    weights = DISCOUNT ** torch.arange(steps - 1, -1, -1, dtype=torch.float64)
    return weights / weights.sum()


def _common_part(changes: Tensor, draws: int, rng: Rng) -> Tensor:
    """[draw]. The rules are: no change, the last change, and the mean of all so far."""
    rules = torch.stack([torch.zeros_like(changes), changes, changes.cumsum(0) / torch.arange(1, len(changes) + 1)])
    if len(changes) == 1:
        return changes * (1 + rng.normal([draws]))
    squares = (changes[1:] - rules[:, :-1]).square() @ _recency(len(changes) - 1)
    return rules[squares.argmin(), -1] + squares.min().sqrt() * _student(len(changes) + 1, [draws], rng)


def _own_parts(predictors: Tensor, changes: Tensor, latest: Tensor, draws: int, rng: Rng) -> Tensor:
    """[draw, unit], from `predictors` [step, unit, predictor] of `changes` [step, unit], and their `latest` values."""
    if len(changes) > 1:  # the first step had no change before it
        predictors, changes = predictors[1:], changes[1:]
    is_seen = changes.isfinite()
    recency = _recency(len(changes))
    weights = is_seen * (recency / changes.square().nanmean(1).clamp(min=_TINY**0.5))[:, None]
    x = predictors.flatten(0, 1)
    weights = (weights / weights.max()).flatten()
    gram = x.T @ (x * weights[:, None])
    slopes = torch.linalg.pinv(gram + RIDGE * gram.diag().diag()) @ x.T @ (weights * changes.nan_to_num().flatten())
    residuals = changes - predictors @ slopes
    spreads = residuals.square().nanmean(1).sqrt()
    past = (residuals / spreads[:, None].clamp(min=_TINY))[is_seen]
    # The next step's spread is in doubt too, by as much as it has varied from step to step.
    doubt = spreads.clamp(min=_TINY).log().diff().abs().median().clamp(max=1).nan_to_num(0.5)
    spread = torch.maximum(spreads[-1], spreads @ recency) * (doubt * rng.normal([draws, 1])).exp()
    noise = past[rng.integers(len(past), [draws, len(latest)])]
    return latest @ slopes + spread * noise * (1 + (len(slopes) + len(changes)) / len(past)) ** 0.5


def _student(freedom: int, shape: list[int], rng: Rng) -> Tensor:
    return rng.normal(shape) * (freedom / 2 / rng.gamma(torch.full(shape, freedom / 2, dtype=torch.float64))).sqrt()
