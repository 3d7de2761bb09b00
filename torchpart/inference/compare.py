"""Comparing fits: by how well they predict, and by their partitions."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp
from torch import Tensor

from torchpart.errors import InputError, listing, warn
from torchpart.fits.fit import Fit
from torchpart.fits.further import MOST_VALUES, further_draws, in_table_order
from torchpart.fits.variational import VariationalFit
from torchpart.inference.options import Options
from torchpart.ops.batch import spans
from torchpart.ops.placement import CPU, without_default_device, without_spinning
from torchpart.ops.random import Rng
from torchpart.results.criteria import Pointwise, trimmed_lpml
from torchpart.results.partitions import adjusted_rand_index
from torchpart.settings import integer, number

MAX_PARETO_K = 0.7
MOST_TRIMMED = 0.5
FEWEST_DRAWS = 100


@without_default_device()
@torch.no_grad()
@without_spinning()
def compare(
    fits: Mapping[str, Fit] | Sequence[Fit], draws: int = 2000, *, waic_form: int = 2, trim: float = 0.0
) -> pd.DataFrame:
    """Compare fits of the same values by how well they predict a point that is left out.

    LOO is Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017).

    Args:
        fits: A list, or a dict that names them.
        draws: About how many LOO takes. A sampled fit makes them by going on from its last state, and a variational one
            draws from its approximation, for which LOO is not corrected.
        waic_form: Of WAIC's penalty (Gelman, Hwang and Vehtari, 2014). The second is the variance of each point's log
            likelihood, as in a fit's summary. The first is twice the log of its mean likelihood, less its mean log.
        trim: The share of the draws that LPML leaves out for each point: those with its smallest likelihoods. That
            steadies it, and raises it. Page, Quintana and Dahl (2022) take 0.005, and the first form of WAIC.

    Returns:
        A row for each fit, best LOO first. `waic` and `loo` are on the deviance scale, so lower is better; for `lpml`,
            higher is.

    Example:
        ```python
        fits = {"HDP": tp.fit(tp.HDP(), data), "HMFM": tp.fit(tp.HMFM(), data)}
        print(tp.compare(fits))
        ```
    """
    named = named_fits(fits, "compare")
    names, listed = list(named), list(named.values())
    for name, fit in zip(names, listed, strict=True):
        if not torch.equal(_values(fit), _values(listed[0])):
            raise InputError(f"{name} and {names[0]} are fits of different values, so they cannot be compared.")
    wanted = integer(FEWEST_DRAWS)("draws", draws)
    integer(1, 2)("waic_form", waic_form)
    if not 0 <= number("trim", trim) < MOST_TRIMMED:
        raise InputError(f"trim must be at least 0 and below {MOST_TRIMMED}, not {trim!r}.")
    rows, pointwise = zip(*(_criteria(fit, wanted, waic_form, trim) for fit in listed), strict=True)
    table = pd.DataFrame(rows, index=pd.Index(names, name="fit"))
    if len({(fit.bound.point, len(deviances)) for fit, deviances in zip(listed, pointwise, strict=True)}) > 1:
        kinds = "; ".join(f"{name}: {fit.bound.point}" for name, fit in zip(names, listed, strict=True))
        warn(f"The fits leave out different things, so their criteria are not comparable ({kinds}).")
    else:
        best = int(table["loo"].argmin())
        table["loo_difference"] = table["loo"] - table["loo"].iloc[best]
        table["difference_se"] = [
            _error(deviances - pointwise[best]) if fit.data.point_order == listed[best].data.point_order else np.nan
            for fit, deviances in zip(listed, pointwise, strict=True)
        ]
    likelihoods = [fit.bound.likelihood(isinstance(fit, VariationalFit)) for fit in listed]
    if len(set(likelihoods)) > 1:
        kinds = "; ".join(f"{name}: {kind}" for name, kind in zip(names, likelihoods, strict=True))
        warn(f"The fits have unlike likelihoods, so their order may say nothing of the models ({kinds}).")
    if variational := [name for name, fit in zip(names, listed, strict=True) if isinstance(fit, VariationalFit)]:
        warn(
            f"For {listing(variational)}, LOO and the other criteria take the variational approximation for the "
            "posterior, and are not corrected for it. It is too narrow, so they tend to flatter the fit. For criteria "
            'without that error, use method = "gibbs".'
        )
    if len(rough := table.index[table["unreliable_points"] > 0.01 * table["points"]]):
        warn(f"For {', '.join(map(str, rough))}, over 1% of the points have a Pareto k above 0.7, so LOO is rough.")
    return table.sort_values("loo")


def named_fits(fits: Mapping[str, Fit] | Sequence[Fit], taker: str) -> dict[str, Fit]:
    listed = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else ())
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError(f"{taker} takes a list or a dict of one or more fits.")
    names = [fit.model.name for fit in listed]
    names = [f"{name} {at + 1}" if names.count(name) > 1 else name for at, name in enumerate(names)]
    return dict(fits) if isinstance(fits, Mapping) else dict(zip(names, listed, strict=True))


def _values(fit: Fit) -> Tensor:
    values = fit.data.variables.values
    return values[~values.isnan()].sort().values


def _criteria(fit: Fit, draws: int, waic_form: int, trim: float) -> tuple[dict[str, Any], np.ndarray]:
    from arviz_stats.base import array_stats

    logs = _log_likelihoods(fit, min(draws, max(FEWEST_DRAWS, MOST_VALUES // len(fit.data.frame))))
    summary = fit.summary()
    logs = in_table_order(fit.data, logs)
    logs = logs[:, logs.any(0)]  # a missing value is no point
    deviances, shapes = [], []
    for block in spans(logs.shape[1], 2**22 // len(logs)):
        block_logs = logs[:, block].T.double().numpy()
        with np.errstate(all="ignore"):
            weights, shape = array_stats.psislw(block_logs.copy(), r_eff=1.0, axis=-1)
        deviances.append(-2 * logsumexp(weights + block_logs, 1))
        shapes.append(shape)
    criteria = _waic_and_lpml(fit, logs, waic_form, trim)
    loo = np.concatenate(deviances)
    row = {"model": fit.model.name, "method": summary["method"], "converged": summary["converged"], "points": len(loo)}
    row |= {"waic": criteria["waic"], "loo": loo.sum(), "loo_se": _error(loo), "lpml": criteria["lpml"]}
    return row | {"unreliable_points": int((np.concatenate(shapes) > MAX_PARETO_K).sum())}, loo


def _waic_and_lpml(fit: Fit, logs: Tensor, waic_form: int, trim: float) -> dict[str, float]:
    """From the run's own draws where its summary or its sums allow, and otherwise from the further `logs`."""
    if "waic" in (summary := fit.summary()) and waic_form == 2:
        criteria = {"waic": summary["waic"], "lpml": summary["lpml"]}
    elif kept := fit.record.section("pointwise"):
        criteria = Pointwise(**kept).criteria(waic_form)
    else:
        first, *others = logs.split(16)
        sums = reduce(Pointwise.add, map(Tensor.double, others), Pointwise.add(None, first.double()))
        criteria = sums.criteria(waic_form)
    if trim:
        criteria["lpml"] = sum(trimmed_lpml(points, trim) for points in logs.split(2**22 // len(logs), 1))
    return criteria


def _log_likelihoods(fit: Fit, draws: int) -> Tensor:
    """[draw, point], in float32."""
    rng, record = Rng(fit.record.inference["seed"], 0, 1), fit.record
    if isinstance(fit, VariationalFit):
        return torch.cat([fit.approximation.log_likelihoods(10, rng).float() for _ in range(draws // 10)])
    options = Options.from_table(record.inference, "inference")
    sampler = fit.bound.sampler(options.engine, CPU)
    return torch.cat([block.float() for block in further_draws(record, sampler, range(options.chains), draws, rng)])


def _error(pointwise: np.ndarray) -> float:
    return float(np.sqrt(len(pointwise) * pointwise.var()))


@without_default_device()
def compare_partitions(fits: Mapping[str, Fit] | Sequence[Fit], name: str | None = None) -> pd.DataFrame:
    """How alike the point estimates of several fits of the same items are.

    Args:
        fits: A list of them, or a dict that names them.
        name: The partition; by default, each one's finest.

    Returns:
        The adjusted Rand index of every two. With views, times or responses, it is the mean over those.

    Example:
        ```python
        tp.compare_partitions({"fisan": fit, "cam": tp.fit(tp.CAM(), data)})
        ```
    """
    named = named_fits(fits, "compare_partitions")
    tables = {label: _placed(fit, name) for label, fit in named.items()}
    indices = pd.DataFrame(1.0, index=list(named), columns=list(named))
    for one, other in combinations(named, 2):
        index = _alike(*tables[one], *tables[other])
        if index is None:
            raise InputError(f"{one} and {other} do not cluster the same items, so they cannot be compared.")
        indices.loc[one, other] = indices.loc[other, one] = index
    return indices


def _placed(fit: Fit, name: str | None) -> tuple[Fit, pd.DataFrame, list[str]]:
    """With the items' ids and clusters, and any column that names the slices."""
    name = name or list(fit.partitions)[-1]
    slices = fit.check_partition(name).slices
    table = fit.partition(name).drop(columns=["probability", "probability_mcse"], errors="ignore")
    return fit, table.astype(str), [] if slices is None else list(slices.columns)


def _alike(
    first: Fit, one: pd.DataFrame, slices: list[str], second: Fit, other: pd.DataFrame, other_slices: list[str]
) -> float | None:
    """Items are matched by their ids and their index where those tell them apart, and otherwise by `row` too."""
    keys = [column for column in one.columns if column in other and column not in ("cluster", "row")]
    if not keys or one[keys].duplicated().any():
        keys += ["row"] * ("row" in one and "row" in other)
        if _is_shuffled(first.data.frame, second.data.frame):
            return None
    if not keys or one[keys].duplicated().any() or not {*slices, *other_slices} <= set(keys):
        return None
    both = one.merge(other, on=keys)
    if len(both) != min(len(one), len(other)) or (len(one) != len(other) and bool(slices) == bool(other_slices)):
        return None
    by_slice = [table for _, table in both.groupby(by)] if (by := slices or other_slices) else [both]
    return fmean(adjusted_rand_index(table["cluster_x"], table["cluster_y"]) for table in by_slice)


def _is_shuffled(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether a column has the same cells in both, but in another order."""
    pairs = ([frame[name].astype(str).tolist() for frame in (one, other)] for name in one.columns if name in other)
    return any(cells != others and sorted(cells) == sorted(others) for cells, others in pairs)
