"""Franzolini, De Iorio and Eriksson: Table 1 and scenarios 1, 2, 4 and 5. The application's data are not public."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from study import Study, clusters

import torchpart as tp


def gap_kmeans(points: np.ndarray, rng: np.random.Generator, most: int = 6, references: int = 10) -> np.ndarray:
    """k-means, with k by the gap statistic (Tibshirani, Walther and Hastie, 2001)."""

    def fit(values: np.ndarray, k: int) -> KMeans:
        return KMeans(k, n_init=3, random_state=0).fit(values)

    uniform, last = rng.uniform(points.min(0), points.max(0), (references, *points.shape)), -np.inf
    for k in range(1, most + 2):
        expected = np.log([fit(points, k).inertia_ for points in uniform])
        gap = expected.mean() - np.log(fit(points, k).inertia_)
        if last >= gap - expected.std() * (1 + 1 / references) ** 0.5:
            break
        last = gap
    return fit(points, k - 1).labels_


def mistakes(truth: pd.Series, found: np.ndarray) -> int:
    cells = pd.crosstab(truth.to_numpy(), found).to_numpy()
    return int(len(found) - cells[linear_sum_assignment(cells, maximize=True)].sum())


def scores(study: Study, scenario: int, seed: int, rivals: list[str]) -> Iterator[dict[str, Any]]:
    """For each method and view. The rivals with one partition are t-HDPs of one view."""
    model, table = study.config(f"thdp_{scenario}").model, tp.simulate(f"thdp_{scenario}", seed=seed)
    names = [str(name).removeprefix("true_") for name in table.filter(like="true_")]
    views = {name: list(table.filter(regex=rf"^{name}(_\d)?$").columns) for name in names}

    def fit(model: Any, views: dict[str, list[str]]) -> np.ndarray:
        return clusters(study.fit(model, tp.MultiViewData.from_frame(table, views, "unit"), seed), "units")

    methods: dict[str, Callable[[], Any]] = {
        "t-HDP": lambda: fit(model, views),
        "E-DP": lambda: fit(tp.EDP(concentration=0.1, kernel=model.kernel), views),
        "independent": lambda: [fit(model, {name: columns})[0] for name, columns in views.items()],
        "constant": lambda: fit(model, {"all": [name for columns in views.values() for name in columns]}).repeat(
            len(views), 0
        ),
        "k-means": lambda: [
            gap_kmeans(table[columns].to_numpy(), np.random.default_rng(seed)) for columns in views.values()
        ],
    }
    for method in ("t-HDP", *rivals):
        for name, found in zip(names, methods[method](), strict=True):
            truth, where = table[f"true_{name}"], {"scenario": scenario, "method": method, "seed": seed, "view": name}
            yield where | {"Rand": tp.rand_index(truth, found), "mistakes": mistakes(truth, found)}


def averaged(rows: list[dict[str, Any]]) -> list[Any]:
    means = pd.DataFrame(rows).drop(columns="view").groupby(["scenario", "method", "seed"], sort=False).mean()
    return means.reset_index().drop(columns="seed").to_dict("records")


def two_views(study: Study) -> None:
    cases = [(1, ["independent", "constant"]), (2, ["independent", "constant"]), (5, ["k-means"])]
    rows = [
        row
        for (number, rivals), seed in product(cases, study.seeds(5, 50))
        for row in scores(study, number, seed, rivals)
    ]
    study.show("Telescopic scenarios 1, 2 and 5: means over the views", averaged(rows), ["scenario", "method"])


def table_1(study: Study) -> None:
    rows = [row for seed in study.seeds(5, 50) for row in scores(study, 3, seed, ["k-means", "E-DP"])]
    study.show("Telescopic Table 1", pd.DataFrame(rows).drop(columns=["scenario", "seed"]), ["method", "view"])
    study.show("Telescopic Table 1, averages", averaged(rows), ["scenario", "method"])


def scenario_4(study: Study) -> None:
    rows = [row for seed in study.seeds(2, 10) for row in scores(study, 4, seed, ["k-means"])]
    study.show("Telescopic scenario 4: means over the views", averaged(rows), ["scenario", "method"])


if __name__ == "__main__":
    Study(__doc__, {part.__name__: part for part in (two_views, table_1, scenario_4)}).run()
