"""Plots of estimates with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchpart.data.panel import PanelData
from torchpart.data.units import UnitData
from torchpart.data.variables import Variables
from torchpart.errors import InputError, unknown
from torchpart.models.bound import bind
from torchpart.models.summaries.slices import tracks
from torchpart.ops.placement import without_default_device
from torchpart.report.style import COLOURED, axes, colours, extent, key, label, name_ticks, pick

if TYPE_CHECKING:
    from torchpart.fits.fit import Fit

CURVES, TRACKS, PROFILED = 6, 12, 30
"""The most densities, trajectories and rows of a profile that one plot shows."""
_FIGURES = ("count", "mean", "sd")


@without_default_device()
def densities(fit: Fit, ax: Axes | None = None, *, at: Any = None) -> Axes:
    """Predictive densities of one variable, with 95% bands, for up to 6 groups or times."""
    data, (partition, index, _) = fit.data, pick(fit, None, at)
    variable, slices = one_variable(fit, index), fit.partitions[partition].slices
    if variable is None:
        raise InputError("the plot of densities needs one variable of numbers.")
    (name,), values = variable.names, variable.values[:, 0].numpy()
    low, high = extent(values)
    counts = np.unique(np.linspace(max(0, low), high, 100).round())
    typical = data.variables.decode(data.variables.median[None])
    grid = counts if bind(fit.model, data).kernel_at(index).discrete else np.linspace(low, high, 128)
    points, _ = bind(fit.model, data).grid(typical.loc[[0] * len(grid)].assign(**{name: grid}))
    ids = bind(fit.model, data).density_ids()
    rows = np.arange(len(ids))
    if slices is not None and len(data.variables.names) > 1:  # views, or responses
        rows = np.array_split(rows, len(slices))[index]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), CURVES)).round().astype(int)]
    ax = axes(ax)
    found = fit.density_summary(points, rows.tolist())
    for curve in range(len(rows)):
        ax.plot(grid, found["density"][curve], color=colours(curve))
        ax.fill_between(grid, found["lower"][curve], found["upper"][curve], color=colours(curve), alpha=0.15, lw=0)
    ax.set(xlabel=label(name), ylabel="density", ylim=(0, None))
    key(ax, ids.iloc[rows, -1].tolist(), ids.columns[-1])
    return ax


def one_variable(fit: Fit, index: int) -> Variables | None:
    """A slice's variable, if it has just one, of numbers."""
    data, variables = fit.data, fit.data.variables
    if isinstance(data, UnitData):
        variables = data.slice_variables[index]
    elif list(fit.partitions.values())[-1].slices is not None:
        variables = variables.subset([variables.names[index]])
    is_numeric = not variables.levels and not bind(fit.model, data).kernel_at(index).categorical
    return variables if len(variables.names) == 1 and is_numeric else None


@without_default_device()
def locations(fit: Fit, ax: Axes | None = None, *, at: Any = None) -> Axes:
    """Each group's location in one response, with a 95% interval. Groups that share one have the same colour."""
    table = fit.table("locations")
    (_, index, clusters) = pick(fit, "groups", at)
    rows = table.iloc[index * len(clusters) : (index + 1) * len(clusters)]
    return _intervals(ax, rows, 1, rows.iloc[0, 0], colours(clusters))


@without_default_device()
def coefficients(fit: Fit, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """Each group's coefficient of one covariate, by default the first, with a 95% interval."""
    table = fit.table("coefficients")
    names = table["covariate"].unique().tolist()
    if (covariate := covariate or names[0]) not in names:
        raise unknown("covariate", covariate, names)
    return _intervals(ax, table[table["covariate"] == covariate], 0, f"coefficient of {covariate}", colours([0]))


@without_default_device()
def lagged_rand(fit: Fit, ax: Axes | None = None) -> Axes:
    """How alike the partitions are at each distance in time, with a 95% band."""
    table = fit.table("lagged_rand")
    ax = axes(ax)
    ax.fill_between(table["lag"], table["lower"], table["upper"], alpha=0.2, lw=0)
    ax.plot(table["lag"], table["estimate"], ".-", label="posterior")
    ax.plot(table["lag"], table["of_point_estimates"], ".--", label="point estimates")
    ax.set(xlabel="lag", ylabel="adjusted Rand index")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


@without_default_device()
def profile(fit: Fit, ax: Axes | None = None, *, frame: Any, name: str | None = None, at: Any = None) -> Axes:
    """`Fit.profile` of a `frame`: each cluster's means, coloured by their distance from those of all the items."""
    name, index, _ = pick(fit, name, at)
    table, slices = fit.profile(frame, name), fit.partitions[name].slices
    table = table if slices is None else table[table.iloc[:, 0] == slices.iloc[index, 0]]
    count, mean, sd = (table[key].to_numpy(float).reshape(table["cluster"].max(), -1).T for key in _FIGURES)
    count, mean, sd = count[:PROFILED], mean[:PROFILED], sd[:PROFILED]
    shares = count / count.sum(1, keepdims=True).clip(1)
    offsets = mean - np.nansum(shares * mean, 1, keepdims=True)
    spread = np.nansum(shares * (np.nan_to_num(sd) ** 2 + offsets**2), 1, keepdims=True) ** 0.5
    ax = axes(ax)
    scores = (offsets / np.where(spread > 0, spread, 1))[:, :COLOURED]
    image = ax.imshow(scores, vmin=-2, vmax=2, cmap="coolwarm", aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="standard deviations from the mean")
    for row, column in zip(*np.isfinite(scores).nonzero(), strict=True):
        ax.text(column, row, f"{mean[row, column]:.3g}", ha="center", va="center", fontsize=7)
    rows = table[["variable", "level"]].to_numpy()[: len(scores)]
    name_ticks(ax, "y", [f"{variable}: {level}".removesuffix(": ") for variable, level in rows], PROFILED)
    name_ticks(ax, "x", range(1, scores.shape[1] + 1))
    ax.set(xlabel="cluster")
    return ax


@without_default_device()
def trajectories(fit: Fit, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """Each cluster's mean of one `variable` of a panel over time, with a band for the middle 80% of its values.

    A cluster is followed from one time to the next as the one that most of its units go on to.
    """
    if not isinstance(data := fit.data, PanelData):
        raise InputError("the plot of trajectories needs a panel.")
    names = [name for name in data.variables.names if name not in data.variables.levels]
    if (variable := variable or next(iter(names), "")) not in names:
        raise unknown("variable of numbers", variable, names)
    values = torch.stack(data.values)[..., data.variables.names.index(variable)].numpy()
    followed = tracks(fit.estimate("units").clusters.long()).numpy()
    ax = axes(ax)
    shown = np.sort((-np.bincount(followed.ravel())).argsort(kind="stable")[:TRACKS])
    for place, track in enumerate(shown):
        members = pd.DataFrame(np.where(followed == track, values, np.nan).T)
        ax.plot(members.mean().to_numpy(), ".-", color=colours(place))
        lower, upper = members.quantile([0.1, 0.9]).to_numpy()
        ax.fill_between(range(len(values)), lower, upper, color=colours(place), alpha=0.15, lw=0)
    name_ticks(ax, "x", data.names, 12)
    ax.set(xlabel=label(data.slices.columns[0]), ylabel=label(variable))
    key(ax, (shown + 1).tolist(), "track")
    return ax


def _intervals(ax: Axes | None, table: pd.DataFrame, ids: int, title: object, tints: np.ndarray) -> Axes:
    ax = axes(ax)
    places = np.arange(len(table))
    many = len(table) > 60
    ax.vlines(places, table["lower"], table["upper"], color=tints, lw=0.5 if many else 2, rasterized=many)
    ax.scatter(places, table["estimate"], c=tints, s=3 if many else 30, rasterized=many)
    name_ticks(ax, "x", table.iloc[:, ids].tolist())
    ax.set(xlabel=label(table.columns[ids]), ylabel=label(title, 40))
    return ax
