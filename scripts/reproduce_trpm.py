"""Page, Quintana and Dahl (2022): Figure 2 beside Figure 1, Tables 2 and S.1, and the PM10 application's Table 3."""

import json
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from study import Study, clusters, converged

import torchpart as tp
from torchpart.data.scenarios.temporal import Trpm1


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
    figure.savefig(study.out / "trpm_figure_2.png")
    study.show("tRPM Figures 1 and 2", rows, ["prior", "α"])


def simulation_1(study: Study) -> None:
    dependent, independent = (study.config("trpm_1", *keys).model for keys in ([], ["model.persistence=0"]))

    def rows() -> Iterator[dict[str, Any]]:
        for alpha, seed in product((0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.9999), study.seeds(10, 100)):
            scenario = Trpm1(persistence=alpha, seed=seed)
            table, means = scenario.table(), scenario.labels_and_means(np.random.default_rng(seed))[1].ravel()
            data = tp.PanelData.from_frame(table, "unit", "time", ["y1"])
            fit, rival = study.fit(dependent, data, seed), study.fit(independent, data, seed)
            found, truth = clusters(fit, "units", "binder"), table["true_cluster"].to_numpy().reshape(5, -1)
            yield {
                "α": alpha,
                "ARI 1-2": tp.adjusted_rand_index(found[0], found[1]),
                "ARI 1-5": tp.adjusted_rand_index(found[0], found[4]),
                "covers α": _coverage(fit.table("persistence"), alpha),
                "covers μ": _coverage(fit.table("fitted"), means),
                "WAIC": fit.summary()["waic"],
                "WAIC less CRP's": fit.summary()["waic"] - rival.summary()["waic"],
                "ARI with the truth": np.mean(list(map(tp.adjusted_rand_index, found, truth))),
                **converged(fit),
            }

    study.show("tRPM Tables 2 and S.1", rows(), ["α"], 2)


def _coverage(intervals: pd.DataFrame, truth: Any) -> float:
    return float(((intervals["lower"] <= truth) & (truth <= intervals["upper"])).mean())


def application(study: Study) -> None:
    def rows() -> Iterator[dict[str, Any]]:
        table = pd.read_csv(study.data).dropna(subset="pm10")
        data = tp.PanelData.from_frame(
            table[table.groupby("station")["pm10"].transform("size") == 12], "station", "month", ["pm10"]
        )
        for eta, phi, alpha, seed in product(*[(False, True)] * 3, study.seeds(2, 5)):
            keys = [f"model.kernel.ar_observations={json.dumps(eta)}", f"model.kernel.ar_atoms={json.dumps(phi)}"]
            model = study.config(
                "pm10", f"data.path={study.data.resolve()}", *keys, *["model.persistence=0"] * (not alpha)
            ).model
            fit = study.fit(model, data, seed, longer=3)
            criteria = {key: fit.summary()[key] for key in ("lpml", "waic", "waic_penalty")}
            yield {"η": eta, "φ": phi, "α": alpha, **criteria, **converged(fit)}

    if study.data:
        study.show("tRPM Table 3", rows(), ["η", "φ", "α"], 1)


if __name__ == "__main__":
    Study(__doc__, {part.__name__: part for part in (figure_2, simulation_1, application)}, "pm10.csv").run()
