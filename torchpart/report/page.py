"""The report: one HTML page with nothing outside it."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import tomli_w
from matplotlib import style
from matplotlib.figure import Figure

from torchpart import __version__
from torchpart.data.grouped import GroupedData
from torchpart.data.multiview import MultiViewData
from torchpart.data.panel import PanelData
from torchpart.report import modes, plot, words
from torchpart.report.estimates import one_variable
from torchpart.report.partitions import most_parted

if TYPE_CHECKING:
    from torchpart.fits.fit import Fit

ROWS, COLUMNS, SLICES = 30, 14, 3
"""The most that the page shows of a table, and of the views, times or responses."""
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "torchpart", "font.size": 9}
_TABLES = ("findings", "group_partitions", "locations", "coefficients", "changes", "dependence", "persistence")
_MORE_TABLES = ("atoms", "outliers", "cluster_counts", "hyperparameters")

Plot = tuple[str, Callable[..., Any]]


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]
    length: int


def render(fit: Fit) -> str:
    summary, tables = fit.summary(), fit._tables
    partitions = {name: fit.partition(name) for name, partition in fit._partitions.items() if partition.labels <= 5000}
    diagnostics = fit.diagnostics()
    worst_first = diagnostics.sort_values("elbo" if "elbo" in summary else "rhat", ascending=False)
    has_modes = len(summary.get("modes", ())) > 1
    caveat = ", with approximate intervals" * ("elbo" in summary)
    sections = {
        "The clusters": _of_clusters(fit),
        "Modes": _of_modes(fit) if has_modes else iter(()),
        "Estimates": _of_estimates(fit),
        "Convergence": _of_chains(fit),
    }
    settings = fit._config()
    settings["data"].pop("path")  # the page is for sharing
    modes_table = [_table("how the modes differ", modes.modes_table(fit))] if has_modes else []
    finalists = [_table("finalists", _finalists(summary["finalists"]))] if "finalists" in summary else []
    verdict = _table("diagnostics, worst first" if "draws" in summary else "restarts", worst_first.reset_index())
    estimates = [_table(name, tables[name]) for name in _TABLES if len(tables.get(name, ()))]
    folded = [_table(name, table) for name, table in partitions.items()]
    if "placed_alike" in tables:
        folded.append(_table("groups placed alike by the finalists", tables["placed_alike"]))
    folded += [_table(name + caveat, tables[name]) for name in _MORE_TABLES if len(tables.get(name, ()))]
    return _template("report.html").render(
        **_opening(fit),
        sections={title: [(caption, _image(draw)) for caption, draw in plots] for title, plots in sections.items()},
        tables={"Modes": modes_table, "Estimates": estimates, "Convergence": [*finalists, verdict]},
        folded=folded,
        settings=tomli_w.dumps(settings)[:20_000],
        version=__version__,
    )


def card(fit: Fit) -> str:
    """For a notebook."""
    return _template("card.html").render(**_opening(fit))


def _opening(fit: Fit) -> dict[str, Any]:
    summary = fit.summary()
    return {"summary": summary, "findings": list(words.findings(fit)), "verdict": words.verdict(summary)}


def _finalists(finalists: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"ELBO": f"{finalist['elbo']:,.2f}", "near the best": "yes" if finalist["near_best"] else "no"}
        | {f"ARI of {name} with the best": index for name, index in finalist["adjusted_rand_index"].items()}
        for finalist in finalists
    )


def _slices(fit: Fit) -> list[tuple[int, Any, str]]:
    """A few of them, spread evenly: the index, the id, and the words that a caption starts with."""
    if (slices := list(fit._partitions.values())[-1].slices) is None:
        return [(0, None, "")]
    shown = np.linspace(0, len(slices) - 1, min(len(slices), SLICES)).round().astype(int).tolist()
    return [(index, slices.iloc[index, 0], f"{slices.columns[0]} {slices.iloc[index, 0]}: ") for index in shown]


def _of_clusters(fit: Fit) -> Iterator[Plot]:
    slices, finest = _slices(fit), list(fit._partitions)[-1]
    if len(fit._tables.get("flows", ())):
        yield "How the units pass between clusters. A band's width is its number of units.", partial(plot.flows, fit)
        yield "How alike every two partitions are; 1 is identical, 0 is chance.", partial(plot.rand_indices, fit)
    for _, at, where in slices:
        yield f"{where}The values, by cluster. Any ellipse holds 95% of its cluster.", partial(plot.scatter, fit, at=at)
    if isinstance(fit.data, GroupedData) and len(fit.data._group_ids) > 1:
        parted = " Lines part the clusters of groups." * ("groups" in fit._partitions)
        yield f"{slices[0][2]}Each group's share of each cluster.{parted}", partial(plot.weights, fit)
    for _, at, where in slices if len(fit.data._roles.coordinates or ()) > 1 else ():
        yield f"{where}The clusters on the map.", partial(plot.cluster_map, fit, at=at)
    for name in fit._partitions:
        for _, at, where in slices[: 2 if name == finest else 1]:
            caption = f"{where}How sure the clusters of {name} are. Sharp, dark blocks are well-defined clusters."
            yield caption, partial(plot.similarity, fit, name=name, at=at)


def _of_modes(fit: Fit) -> Iterator[Plot]:
    """All on the same variables, and in the slice where the first two differ the most."""
    finest, found = list(fit._partitions)[-1], fit.summary()["modes"]
    at: Any = None
    where, index = "", int(modes.likeness(fit, fit.mode(1), finest).argmin())
    if (slices := fit._partitions[finest].slices) is not None:
        at = slices.iloc[index, 0]
        where = f", at {slices.columns[0]} {at!s}"
    variables = most_parted(fit, at)
    for number, mode in enumerate(found[: modes.PLOTTED]):
        caption = f"Mode {number}{where}. Its stacking weight, for prediction only, is {mode['weight']:.2f}."
        yield caption, partial(plot.scatter, fit.mode(number), at=at, variables=variables)


def _of_estimates(fit: Fit) -> Iterator[Plot]:
    tables, by_slice = fit._tables, len(fit.data._variables.names) > 1 or isinstance(fit.data, MultiViewData)
    for index, at, where in _slices(fit)[: None if by_slice else 1]:
        if "locations" in tables:
            yield f"{where}The groups' locations, with 95% intervals.", partial(plot.locations, fit, at=at)
        if one_variable(fit, index):
            base = " at covariates of 0" * ("coefficients" in tables)
            if not base and (given := fit.data._roles.given_columns()):
                base = f" at a typical {' and '.join(given)}"
            band = "an approximate 95% band" if "elbo" in fit.summary() else "a 95% band"
            caption = f"{where * by_slice}The density of a new value{base}, with {band}."
            yield caption, partial(plot.densities, fit, at=at)
    for name in tables["coefficients"]["covariate"].unique()[:4] if "coefficients" in tables else ():
        caption = f"Each group's coefficient of {name}, with a 95% interval."
        yield caption, partial(plot.coefficients, fit, covariate=name)
    if isinstance(fit.data, PanelData) and len(fit.data._variables.levels) < len(fit.data._variables.names):
        yield "Each cluster's mean over time. A band holds 80% of its values.", partial(plot.trajectories, fit)
    if "lagged_rand" in tables:
        yield "How fast the partition changes over time.", partial(plot.lagged_rand, fit)


def _of_chains(fit: Fit) -> Iterator[Plot]:
    if "elbo" in fit.summary():
        caption = "The restarts' ELBOs, before the finalists were refined. Hopeless ones stop early."
        yield caption, partial(plot.elbo, fit)
        return
    worst = str(fit.diagnostics()["rhat"].drop("log_likelihood").fillna(0).idxmax())
    for quantity, which in (("log_likelihood", "The log likelihood"), (worst, f"{worst}, the worst of the others")):
        yield f"{which}. The chains should overlap.", partial(plot.trace, fit, quantity=quantity)
        yield "Its ranks. Each chain's should be about flat.", partial(plot.ranks, fit, quantity=quantity)


def _image(draw: Callable[..., Any]) -> str:
    """An SVG, whose text the browser sets in its own fonts. Dense marks within it are pixels, which bounds its size."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # glyphs that matplotlib's own font lacks
        figure, file = Figure(figsize=(5.4, 3.6), layout="constrained"), io.BytesIO()
        try:
            draw(ax=figure.subplots())
            figure.savefig(file, format="svg", dpi=110, metadata={"Date": None})
        except Exception as error:  # the rest of the page, and the run that it belongs to, are still worth having
            warnings.warn(f"A plot of the report could not be drawn: {error!r}", RuntimeWarning, stacklevel=2)
            return ""
    return base64.b64encode(file.getvalue()).decode()


def _table(title: str, table: pd.DataFrame) -> Table:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return "" if np.isnan(cell) else f"{cell:,.0f}" if 1000 <= abs(cell) < 1e12 else f"{cell:.4g}"
        return str(cell)[:300]

    shown = table.iloc[:ROWS, :COLUMNS]
    rows = [list(map(text, row)) for row in shown.itertuples(index=False)]
    return Table(title.replace("_", " ").capitalize(), list(map(str, shown.columns)), rows, len(table))


@cache
def _template(name: str) -> jinja2.Template:
    return jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True).get_template(name)
