"""Page, Quintana and Dahl (2022): Figures 1 to 4, S.5 and S.6, and Tables 2, 3, S.1 and S.2."""

import json
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import torchpart as tp
from scripts.benchmarks.measure import complete_stations
from scripts.studies.study import Row, Study, clusters, config, converged, fit
from torchpart.backends.passes import tally
from torchpart.data.scenarios.temporal import Trpm1, Trpm2
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.ops.placement import CPU
from torchpart.results.criteria import Pointwise

TRIM = 0.005
MOST_SECONDS, MOST_SECONDS_ON_SIMCE = 60, 150
"""For a fit in the studies whose one replicate has a hundred fits, and for one of the schools' 24."""
SCORED_DRAWS, WAIC_DRAWS = 200, 1000
VALUE_WAIC = "WAIC for a value"
SWITCHES = dict.fromkeys(("alpha", "eta", "phi"), (False, True))


def figure_2(study: Study) -> None:
    figure, rows = Figure(figsize=(9, 3.5), layout="constrained"), []
    axes = dict(zip(("caron_", ""), figure.subplots(1, 2, sharey=True), strict=True))
    for alpha in (0, 0.25, 0.5, 0.75, 0.9, 0.99):
        found = tp.Prior(tp.TRPM(concentration=0.5, persistence=alpha), units=20, slices=10).summary(10_000)
        for prefix, ax in axes.items():
            lagged, title = found[f"{prefix}lagged_adjusted_rand"], "Caron's urn" if prefix else "tRPM"
            ax.plot(range(1, 10), lagged["mean"], ".-", label=f"α = {alpha}")
            ax.set(title=title, xlabel="lag", ylabel="adjusted Rand index")
            by_lag = {f"lag {lag}": lagged["mean"][lag - 1] for lag in (1, 4, 9)}
            rows.append({"prior": title, "α": alpha, **by_lag, "error": max(lagged["error"]), "draws": found["draws"]})
    ax.legend()
    study.save("trpm_figure_2", figure)
    study.show("tRPM Figures 1 and 2", rows, ["prior", "α"])


def criteria(found: tp.Fit, trim: float = 0.0) -> Row:
    """The paper's forms, and then those of a fit's summary."""
    theirs, summary = tp.compare([found], 2000 if trim else 100, waic_form=1, trim=trim).iloc[0], found.summary()
    of_lpml = {"LPML": theirs["lpml"], "LPML, untrimmed": summary["lpml"]} if trim else {}
    return of_lpml | {"WAIC": theirs["waic"], "WAIC, second form": summary["waic"]} | converged(found)


def simulation_1(study: Study) -> None:
    dependent, independent = (config("trpm_1", *keys).model for keys in ([], ["model.persistence=0"]))

    def work(seed: int, alpha: float) -> Iterator[Row]:
        scenario = Trpm1(persistence=alpha, seed=seed)
        table, means = scenario.table(), scenario.labels_and_means(np.random.default_rng(seed))[1].ravel()
        data = tp.PanelData.from_frame(table, "unit", "time", ["y1"])
        found, rival = fit(dependent, data, seed), fit(independent, data, seed)
        estimates, truth = clusters(found, "units", "binder"), table["true_cluster"].to_numpy().reshape(5, -1)
        waic = criteria(found)["WAIC"]
        yield {
            "ARI 1-2": tp.adjusted_rand_index(estimates[0], estimates[1]),
            "ARI 1-5": tp.adjusted_rand_index(estimates[0], estimates[4]),
            "ARI with the truth": np.mean(list(map(tp.adjusted_rand_index, estimates, truth))),
            "covers α": _coverage(found.table("persistence"), alpha),
            "covers μ": _coverage(found.table("fitted"), means),
            "WAIC": waic,
            "WAIC less CRP's": waic - criteria(rival)["WAIC"],
            **converged(found, rival),
        }

    table = study.replicate("trpm_1", work, 100, alpha=(0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.999))
    study.show("tRPM Tables 2 and S.1", table, ["alpha"], 2)


def _coverage(intervals: pd.DataFrame, truth: Any) -> float:
    return float(((intervals["lower"] <= truth) & (truth <= intervals["upper"])).mean())


def figure_3(study: Study) -> None:
    def work(seed: int, alpha: float, phi: float) -> Iterator[Row]:
        """Each unit's autocorrelations about the true mean, 0: its own mean, of ten values, would bias them."""
        values = Trpm2(persistence=alpha, correlation=phi, seed=seed).table()["y1"].to_numpy().reshape(10, -1)
        yield {f"lag {lag}": (values[lag:] * values[:-lag]).mean() / (values**2).mean() for lag in range(1, 10)}

    alphas = (0, 0.25, 0.5, 0.75, 0.9)
    table = study.replicate("trpm_2", work, 100, alpha=alphas, phi=(0, 0.25, 0.5, 0.75, 0.9, 1))
    if table.empty:
        return
    study.show("tRPM Figure 3: autocorrelations", table[["alpha", "phi", "lag 1", "lag 4"]], ["alpha", "phi"])
    figure = Figure(figsize=(13, 3), layout="constrained")
    for ax, alpha in zip(figure.subplots(1, len(alphas), sharey=True), alphas, strict=True):
        for phi, means in table[table["alpha"] == alpha].groupby("phi").mean().filter(like="lag").iterrows():
            ax.plot(range(1, 10), means, ".-", label=f"φ = {phi}")
        ax.set(title=f"α = {alpha}", xlabel="lag")
    figure.axes[0].set_ylabel("autocorrelation")
    figure.axes[0].legend()
    study.save("trpm_figure_3", figure)


def mean_index(found: tp.Fit, table: pd.DataFrame) -> float:
    """The adjusted Rand index with the truth at each time, averaged over the times and the draws."""
    truth = table.pivot(index="time", columns="unit", values="true_cluster").to_numpy()
    labels = found.labels(next(iter(found.summary()["clusters"]))).flatten(0, 1)
    draws = labels[:: -(-len(labels) // SCORED_DRAWS)].reshape(-1, *truth.shape).numpy()
    return float(np.mean([list(map(tp.adjusted_rand_index, draw, truth)) for draw in draws]))


def waic_for_a_value(found: tp.Fit) -> float:
    """Its first form, for a value given its cluster, as the tRPM's is. The weighted DDP's is given only the time."""
    if isinstance(found.model, tp.TRPM | tp.WeightedDDP):
        return float(criteria(found)["WAIC"] / len(found.data.frame))
    items, labels = GroupedItems(found.model.kernel, found.data, CPU), found.labels("observations").flatten(0, 1)  # type: ignore[arg-type]
    labels = labels[:: -(-len(labels) // WAIC_DRAWS), items.rows.order].long()
    atoms = items.family.draw(tally(items.rows, labels, int(labels.max()) + 1)[0], tp.Rng(0))
    logs = torch.stack(
        [(items.rows.features(slice(None)) * drawn[of]).sum(1) for drawn, of in zip(atoms, labels, strict=True)]
    )
    return Pointwise.add(None, logs).criteria(waic_form=1)["waic"] / items.rows.count


def figure_4(study: Study) -> None:
    def work(seed: int, omega: float, noise: float, times: int) -> Iterator[Row]:
        table = tp.simulate("trpm_3", correlation=omega, noise=noise, times=times, seed=seed)
        bounds = {"max_cluster_sd": table["y1"].std() / 2, "max_between_sd": 100, "max_time_sd": 100}
        normal = tp.HierarchicalNormal(mean=0, mean_variance=100, **bounds)
        base = tp.Gaussian(mean=table["y1"].mean(), mean_precision=1, degrees_of_freedom=4, scale=2 * table["y1"].var())
        models = {
            "tRPM": tp.TRPM(kernel=normal),
            "independent CRP": tp.IndependentCRP(kernel=normal),
            "pooled DP": tp.DP(concentration=1),
            "weighted DDP": tp.WeightedDDP(concentration=1, max_clusters=30),
            "linear DDP": tp.LinearDDP(concentration=1, kernel=tp.Regression(spline={"time": 3})),
            "Griffiths-Milne DDP": tp.GriffithsMilneDDP(concentration=1, specific_share=0.5, kernel=base),
        }
        panel = tp.PanelData.from_frame(table, "unit", "time", ["y1"])
        for name, model in models.items():
            data = tp.GroupedData.from_frame(table, values=["y1"]) if name == "pooled DP" else panel
            found = fit(model, data, seed, max_seconds=MOST_SECONDS)
            scores = {"ARI": mean_index(found, table), VALUE_WAIC: waic_for_a_value(found)}
            yield {"model": name, **scores, **converged(found)}

    table = study.replicate("trpm_3", work, 100, omega=(0, 0.1, 0.25, 0.5, 0.75, 0.9), noise=(0.5, 1), times=(5, 10))
    if table.empty:
        return
    table = with_differences(table, ["omega", "noise", "times"], "tRPM", ["ARI", VALUE_WAIC])
    study.show("tRPM Figure 4", table.drop(columns="omega"), ["noise", "times", "model"])
    table["noise, times"] = table["noise"].astype(str) + ", " + table["times"].astype(str)
    study.boxes("trpm_figure_4", table, "noise, times", "model", [VALUE_WAIC, "ARI"])


def with_differences(table: pd.DataFrame, levels: list[str], model: str, scores: list[str]) -> pd.DataFrame:
    """Adds each score less that of this model on the same data set, which has a smaller error than the score."""
    of_model = table[table["model"] == model].set_index(keys := [*levels, "seed"])[scores]
    differences = table[scores] - table[keys].join(of_model, on=keys)[scores]
    return table.join(differences.add_suffix(f", less the {model}'s"))


def simulation_4(study: Study) -> None:
    def work(seed: int, source: str, times: int) -> Iterator[Row]:
        name, options = sources[source]
        table = tp.simulate(name, times=times, seed=seed, **options)
        panel = tp.PanelData.from_frame(table, "unit", "time", ["y1"], coordinates=["east", "north"])
        rows = tp.GroupedData.from_frame(table, values=["y1"], covariates=["east", "north", "time"])
        for name, model in models.items():
            found = fit(model, rows if name == "linear DDP" else panel, seed, max_seconds=MOST_SECONDS / 2)
            yield {"model": name, VALUE_WAIC: waic_for_a_value(found), **converged(found)}

    sources: dict[str, tuple[str, Row]] = {"field": ("trpm_field", {})}
    for alpha, freedom in product((0, 0.5, 0.9), (2, 20)):
        sources[f"α {alpha}, ν {freedom}"] = "trpm_4", {"persistence": alpha, "degrees_of_freedom": freedom}
    kernel = tp.HierarchicalNormal(mean=0, mean_variance=100, max_cluster_sd=1, max_between_sd=2)
    models: dict[str, tp.Model] = {
        "tRPM": tp.TRPM(kernel=kernel, spatial=False),
        "CRP": tp.IndependentCRP(kernel=kernel, spatial=False),
    }
    for (name, kind), freedom in product((("stRPM", tp.TRPM), ("sPPM", tp.IndependentCRP)), (2, 20)):
        models[f"{name} {freedom}"] = kind(kernel=kernel, spatial={"degrees_of_freedom": freedom})
    models["linear DDP"] = tp.LinearDDP(concentration=1, kernel=tp.Regression(spline={"east": 3, "north": 3}))

    table = study.replicate("trpm_4", work, 100, source=list(sources), times=(5, 10))
    if table.empty:
        return
    table = with_differences(table, ["source", "times"], "CRP", [VALUE_WAIC]).drop(columns="times")
    table["source"] = table["source"].str.split(",").str[0]
    study.show("tRPM Figures S.5 and S.6", table, ["source", "model"])
    study.boxes("trpm_figures_s5_and_s6", table, "source", "model", [f"{VALUE_WAIC}, less the CRP's"])


def switched(name: str, path: Path, space: str, alpha: bool, eta: bool, phi: bool, freedom: int) -> tp.Model:
    """The config's model, with each kind of dependence on or off."""
    keys = [f"model.kernel.ar_observations={json.dumps(eta)}", f"model.kernel.ar_atoms={json.dumps(phi)}"]
    keys += [f"model.spatial={{times = '{space}', degrees_of_freedom = {freedom}}}", f"data.path={path.resolve()}"]
    return config(name, *keys, *([] if alpha else ["model.persistence=0"])).model


def application(study: Study) -> None:
    def work(seed: int, **switches: Any) -> Iterator[Row]:
        table = complete_stations(study.arguments.data)
        data = tp.PanelData.from_frame(table, "station", "month", ["pm10"], coordinates=["x", "y"])
        yield criteria(fit(switched("pm10", study.arguments.data, freedom=5, **switches), data, seed), TRIM)

    if study.arguments.data:
        table = study.replicate("trpm_pm10", work, 2, space=("none", "every"), **SWITCHES)
        study.show("tRPM Table 3, and section 4.2", table, ["space", *SWITCHES], 1)


def schools(study: Study) -> None:
    def work(seed: int, **switches: Any) -> Iterator[Row]:
        data = config("simce", f"data.path={study.arguments.simce.resolve()}").data
        model = switched("simce", study.arguments.simce, freedom=2, **switches)
        yield criteria(fit(model, data, seed, max_seconds=MOST_SECONDS_ON_SIMCE), TRIM)

    if study.arguments.simce:
        table = study.replicate("trpm_simce", work, 1, space=("none", "every", "first"), **SWITCHES)
        study.show("tRPM Table S.2", table, ["space", *SWITCHES], 0)


if __name__ == "__main__":
    parts = (figure_2, simulation_1, figure_3, figure_4, simulation_4, application, schools)
    Study(__doc__, parts, data="pm10.csv", simce="simce.csv").run()
