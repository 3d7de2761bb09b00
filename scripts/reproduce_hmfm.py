"""Colombi, Argiento, Camerlenghi and Paci: Tables S1 and S2, experiment 3, and the shot put application."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from study import Study, clusters, converged

import torchpart as tp


def kernel_for(table: pd.DataFrame) -> tp.Gaussian:
    return tp.Gaussian(mean_precision=np.ptp(table["y1"]) ** -2.0, degrees_of_freedom=4, scale=2)


def fits(study: Study, experiment: str, seed: int, **options: int) -> Iterator[tuple[str, pd.DataFrame, tp.Fit]]:
    table = tp.simulate(experiment, seed=seed, **options)
    data = tp.GroupedData.from_frame(table, "group")
    hdp, hmfm = (replace(study.config(name).model, kernel=kernel_for(table)) for name in ("hdp", experiment))
    for name, model, method in (("HDP", hdp, "gibbs"), ("marginal", hmfm, "marginal"), ("conditional", hmfm, "gibbs")):
        yield name, table, study.fit(model, data, seed, method, longer=1 if experiment == "hmfm_2" else 2)


def table_s1(study: Study) -> None:
    def scores(table: pd.DataFrame, found: np.ndarray) -> dict[str, Any]:
        by_group = [(table["true_cluster"][rows], found[rows]) for rows in table.groupby("group").indices.values()]
        indices = {f"group {at + 1}": tp.adjusted_rand_index(*pair) for at, pair in enumerate(by_group)}
        return indices | {"one cluster": len(set(by_group[1][1])) == 1}

    def rows() -> Iterator[dict[str, Any]]:
        for seed in study.seeds(20, 50):
            for name, table, fit in fits(study, "hmfm_1", seed):
                yield {"model": name, **scores(table, clusters(fit, "observations")[0]), **converged(fit)}
            # The rate of the concentration's prior is multiplied by Λ here, as in the HMFM.
            model = tp.MFM(component_rate=tp.Gamma(1, 1), concentration=tp.Gamma(1, 1), kernel=kernel_for(table))
            apart = [study.fit(model, tp.GroupedData.from_frame(table, "group", only=group), seed) for group in (1, 2)]
            yield {
                "model": "MFM",
                **scores(table, np.concatenate([clusters(group_fit, "observations")[0] for group_fit in apart])),
            }

    study.show("HMFM Table S1: adjusted Rand indices within the groups", rows(), ["model"])


def overall(study: Study, experiment: str, seed: int, **options: int) -> Iterator[dict[str, Any]]:
    for name, table, fit in fits(study, experiment, seed, **options):
        truth = table["true_cluster"].to_numpy()
        error = np.abs(fit.similarity("observations").numpy() - (truth[:, None] == truth)).sum() / len(truth)
        index = tp.adjusted_rand_index(truth, clusters(fit, "observations")[0])
        yield {"rows": len(table), "model": name, "ARI": index, "co-clustering error": error, **converged(fit)}


def table_s2(study: Study) -> None:
    cases = product((25, 50, 100), study.seeds(15, 50))
    rows = (row for size, seed in cases for row in overall(study, "hmfm_2", seed, rows_per_group=size))
    study.show("HMFM Table S2", rows, ["rows", "model"])


def experiment_3(study: Study) -> None:
    rows = (row for seed in study.seeds(10, 50) for row in overall(study, "hmfm_3", seed))
    study.show("HMFM experiment 3", rows, ["rows", "model"])


def application(study: Study) -> None:
    if study.data:
        config = study.config("shot_put", f"data.path={study.data.resolve()}")
        fit = study.fit(config.model, config.data, 1, longer=4)
        print(fit, fit.table("coefficients").round(2).to_string(), sep="\n")


if __name__ == "__main__":
    Study(
        __doc__, {part.__name__: part for part in (table_s1, table_s2, experiment_3, application)}, "shot_put.csv"
    ).run()
