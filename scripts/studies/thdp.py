"""Franzolini, De Iorio and Eriksson: Table 1 and scenarios 1, 2, 4 and 5. The application's data are not public."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans

import torchpart as tp
from scripts.studies.study import REPLICATES_OF_ONE, Row, Study, clusters, config, converged, fit
from torchpart.fits.fit import USUAL_LOSS
from torchpart.results.estimate import Sample

MOST_SECONDS = 900
"""For a fit of a rival whose chains need more than the default budget."""


def gap_kmeans(points: np.ndarray, rng: np.random.Generator, most: int = 6, references: int = 10) -> np.ndarray:
    """k-means, with k by the gap statistic (Tibshirani, Walther and Hastie, 2001)."""

    def kmeans(values: np.ndarray, k: int) -> KMeans:
        return KMeans(k, n_init=3, random_state=0).fit(values)

    uniform, last = rng.uniform(points.min(0), points.max(0), (references, *points.shape)), -np.inf
    for k in range(1, most + 2):
        expected = np.log([kmeans(points, k).inertia_ for points in uniform])
        gap = expected.mean() - np.log(kmeans(points, k).inertia_)
        if last >= gap - expected.std() * (1 + 1 / references) ** 0.5:
            break
        last = gap
    return kmeans(points, k - 1).labels_


def mistakes(truth: pd.Series, found: np.ndarray) -> int:
    cells = pd.crosstab(truth.to_numpy(), found).to_numpy()
    return int(len(found) - cells[linear_sum_assignment(cells, maximize=True)].sum())


def logit_sticks(table: pd.DataFrame, names: list[str], seed: int) -> tuple[np.ndarray, Row]:
    """The views are stacked, and each one's number is the covariate of both the weights and the means."""
    stacked = table.melt(value_vars=names, value_name="y").assign(view=np.arange(1, len(names) + 1).repeat(len(table)))
    data = tp.GroupedData.from_frame(stacked, values=["y"], covariates=["view"])
    found = fit(config("lsbp").model, data, seed, max_seconds=MOST_SECONDS)
    by_view = found.labels("observations").unflatten(2, (len(names), -1)).unbind(2)
    return np.stack([Sample(labels).estimate(USUAL_LOSS).numpy() for labels in by_view]), converged(found)


def scores(seed: int, scenario: int, method: str) -> Iterator[Row]:
    """For each view. The rivals with one partition are t-HDPs of one view."""
    model, table = config(f"thdp_{scenario}").model, tp.simulate(f"thdp_{scenario}", seed=seed)
    names = [str(name).removeprefix("true_") for name in table.filter(like="true_")]
    views = {name: list(table.filter(regex=rf"^{name}(_\d)?$").columns) for name in names}

    def sampled(model: tp.Model, *sets_of_views: dict[str, list[str]], **inference: Any) -> tuple[np.ndarray, Row]:
        fits = [
            fit(model, tp.MultiViewData.from_frame(table, each, "unit"), seed, **inference) for each in sets_of_views
        ]
        estimates = np.concatenate([clusters(found, "units") for found in fits])
        return np.broadcast_to(estimates, (len(views), len(table))), converged(*fits)

    rng = np.random.default_rng(seed)
    methods: dict[str, Callable[[], tuple[Any, Row]]] = {
        "t-HDP": lambda: sampled(model, views),
        "E-DP": lambda: sampled(tp.EDP(concentration=0.1, kernel=model.kernel), views, max_seconds=MOST_SECONDS),
        "independent": lambda: sampled(model, *({name: columns} for name, columns in views.items())),
        "constant": lambda: sampled(model, {"all": [name for columns in views.values() for name in columns]}),
        "LSBP": lambda: logit_sticks(table, names, seed),
        "k-means": lambda: ([gap_kmeans(table[columns].to_numpy(), rng) for columns in views.values()], {}),
    }
    estimates, verdict = methods[method]()
    for at, (name, found) in enumerate(zip(names, estimates, strict=True)):
        truth = table[f"true_{name}"]
        yield {"view": at + 1, "Rand": tp.rand_index(truth, found), "mistakes": mistakes(truth, found), **verdict}


def show_means(study: Study, title: str, table: pd.DataFrame) -> None:
    if not table.empty:
        means = table.drop(columns="view").groupby(["scenario", "method", "seed"], sort=False).mean()
        study.show(f"{title}: means over the views", means.reset_index(), ["scenario", "method"])


def two_views(study: Study) -> None:
    tables = [
        study.replicate("thdp_two_views", scores, REPLICATES_OF_ONE, scenario=scenarios, method=["t-HDP", *rivals])
        for scenarios, rivals in (([1, 2], ["independent", "constant"]), ([5], ["k-means"]))
    ]
    show_means(study, "Telescopic scenarios 1, 2 and 5", pd.concat(tables))


def table_1(study: Study) -> None:
    methods = ("k-means", "t-HDP", "LSBP", "E-DP")
    table = study.replicate("thdp_3", scores, REPLICATES_OF_ONE, scenario=[3], method=methods)
    study.show("Telescopic Table 1", table, ["scenario", "method", "view"])
    show_means(study, "Telescopic Table 1, averages", table)
    study.boxes("thdp_table_1", table, "view", "method", ["Rand"])


def scenario_4(study: Study) -> None:
    table = study.replicate("thdp_4", scores, 3, scenario=[4], method=("t-HDP", "k-means"))
    show_means(study, "Telescopic scenario 4", table)


if __name__ == "__main__":
    Study(__doc__, (two_views, table_1, scenario_4)).run()
