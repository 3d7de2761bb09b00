"""Colombi, Argiento, Camerlenghi and Paci: Tables S1 and S2, Figures S4 to S11, and the shot put application."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import torchpart as tp
from scripts.studies.study import Row, Study, clusters, config, converged, fit
from torchpart.data.scenarios.grouped import Hmfm1, Hmfm2, Hmfm3

GRID = np.linspace(-8, 8, 321)
MOST_CUTS = 30


def kernel_for(table: pd.DataFrame) -> tp.Gaussian:
    return tp.Gaussian(mean_precision=np.ptp(table["y1"]) ** -2.0, degrees_of_freedom=4, scale=2)


def fits_of(model: str, scenario: Any, table: pd.DataFrame) -> list[tp.Fit]:
    """One, or for the MFM one for each group."""
    kernel = kernel_for(table)
    if model == "MFM":  # the rate of its concentration's prior is multiplied by Λ, as in the HMFM
        apart = tp.MFM(component_rate=tp.Gamma(1, 1), concentration=tp.Gamma(1, 1), kernel=kernel)
        return [fit(apart, tp.GroupedData.from_frame(table, "group", only=group), scenario.seed) for group in (1, 2)]
    joint = replace(config(scenario.name if model == "HMFM" else "hdp").model, kernel=kernel)
    moves = {"split_merges": 0} if model == "HDP without split-merge" else {}
    return [fit(joint, tp.GroupedData.from_frame(table, "group"), scenario.seed, "gibbs", **moves)]


def density_errors(fits: list[tp.Fit], scenario: Any) -> np.ndarray:
    """[group]: the paper's predictive score, which is the L1 distance from the true density."""
    means, variances, weights = scenario.mixtures(np.random.default_rng(scenario.seed))
    truth = weights @ stats.norm.pdf(GRID[:, None], means, np.sqrt(variances)).T
    found = np.concatenate([each.density(GRID)["density"] for each in fits]).reshape(truth.shape)
    return np.trapezoid(np.abs(found - truth), GRID)


def co_clustering_error(similarity: np.ndarray, truth: np.ndarray) -> float:
    return float(np.abs(similarity - (truth[:, None] == truth)).sum() / len(truth))


def best_cut(similarity: np.ndarray) -> np.ndarray:
    """The authors' estimate: the cut of an average-linkage tree with the least lower bound on the VI."""

    def bound(labels: np.ndarray) -> float:
        together = labels[:, None] == labels
        return float((np.log(together.sum(1)) - 2 * np.log((together * similarity).sum(1))).sum())

    tree = hierarchy.linkage(squareform(1 - similarity, checks=False), "average")
    return min((hierarchy.fcluster(tree, cuts, "maxclust") for cuts in range(1, MOST_CUTS + 1)), key=bound)


def table_s1(study: Study) -> None:
    def work(seed: int, model: str) -> Iterator[Row]:
        table = (scenario := Hmfm1(seed=seed)).table()
        fits, truth = fits_of(model, scenario, table), table["true_cluster"].to_numpy().reshape(2, -1)
        similarities = [each.similarity("observations").double().numpy() for each in fits]
        ours = np.concatenate([clusters(each, "observations")[0] for each in fits]).reshape(2, -1)
        theirs = np.concatenate([best_cut(similarity) for similarity in similarities]).reshape(2, -1)
        rows = truth.shape[1]
        within = similarities[0][:rows, :rows], similarities[-1][-rows:, -rows:]
        for group, error in enumerate(density_errors(fits, scenario)):
            row: Row = {"group": group + 1}
            for suffix, estimate in (("", ours[group]), (", best cut", theirs[group])):
                row[f"ARI{suffix}"] = tp.adjusted_rand_index(truth[group], estimate)
                row[f"one cluster{suffix}"] = len(set(estimate)) == 1
            yield row | {"CCE": co_clustering_error(within[group], truth[group]), "L1": error, **converged(*fits)}

    table = study.replicate("hmfm_1", work, 50, model=("MFM", "HDP", "HMFM"))
    study.show("HMFM Table S1: within each group", table, ["group", "model"])
    study.boxes("hmfm_figures_s4_and_s5", table, "group", "model", ["CCE", "L1"])


def overall(model: str, scenario: Any) -> Iterator[Row]:
    (found,) = fits_of(model, scenario, table := scenario.table())
    truth, similarity = table["true_cluster"].to_numpy(), found.similarity("observations").double().numpy()
    yield {
        "ARI": tp.adjusted_rand_index(truth, clusters(found, "observations")[0]),
        "ARI, best cut": tp.adjusted_rand_index(truth, best_cut(similarity)),
        "CCE": co_clustering_error(similarity, truth),
        "L1": density_errors([found], scenario).mean(),
        **converged(found),
    }


def table_s2(study: Study) -> None:
    def work(seed: int, rows: int, model: str) -> Iterator[Row]:
        return overall(model, Hmfm2(rows_per_group=rows // 2, seed=seed))

    table = study.replicate("hmfm_2", work, 50, rows=(50, 100, 200), model=("HDP", "HDP without split-merge", "HMFM"))
    study.show("HMFM Table S2", table, ["rows", "model"])
    study.boxes("hmfm_figures_s7_and_s8", table, "rows", "model", ["CCE", "L1"])


def experiment_3(study: Study) -> None:
    def work(seed: int, third_mean: int, model: str) -> Iterator[Row]:
        return overall(model, Hmfm3(third_mean=third_mean, seed=seed))

    table = study.replicate("hmfm_3", work, 50, third_mean=[3], model=("HDP", "HMFM"))
    study.show("HMFM experiment 3", table, ["third_mean", "model"])
    study.boxes("hmfm_figures_s10_and_s11", table, "third_mean", "model", ["ARI", "CCE", "L1"])


def application(study: Study) -> None:
    def work(seed: int, data: str) -> Iterator[Row]:
        marks = config(data, f"data.path={study.arguments.data.resolve()}")
        found = fit(marks.model, marks.data, seed)
        coefficients = {f"season {at + 1}": mean for at, mean in enumerate(found.table("coefficients")["estimate"])}
        yield {
            "clusters": float(found.trace("observations_clusters").double().mean()),
            **coefficients,
            **converged(found),
        }

    if study.arguments.data:
        study.show("HMFM section 5", study.replicate("hmfm_shot_put", work, 2, data=["shot_put"]), ["data"], 2)


if __name__ == "__main__":
    Study(__doc__, (table_s1, table_s2, experiment_3, application), data="shot_put.csv").run()
