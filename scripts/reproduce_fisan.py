"""D'Angelo and Denti (2024): Figures 1 to 3 and 7, and the Spotify application."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats
from study import Study, clusters, converged

import torchpart as tp
from torchpart.priors import laws

GRID = np.linspace(-9, 9, 181)
DENSITIES = [stats.norm.pdf(GRID[:, None], means, 0.6).mean(1) for means in ([-5, -2], [2, 5], [0])]


def correlations(study: Study) -> None:
    ties: dict[str, Callable[[float, float], laws.Ties]] = {
        "nested DP": lambda groups, atoms: laws.ndp_ties(atoms, groups),
        "CAM": lambda groups, atoms: laws.cam_ties(atoms, groups),
        "hidden HDP": lambda groups, atoms: laws.hidden_hdp_ties(atoms, 1, groups),
        "fSAN": lambda groups, atoms: laws.fsan_ties(30, atoms, 30, groups),
        "fiSAN": lambda groups, atoms: laws.fisan_ties(30, atoms, groups),
    }
    grid, figure = np.linspace(0.05, 5, 40), Figure(figsize=(15, 3), layout="constrained")
    for ax, (name, tie) in zip(figure.subplots(1, 5), ties.items(), strict=True):
        values = [[tie(groups, atoms).correlation for groups in grid] for atoms in grid]
        figure.colorbar(ax.pcolormesh(grid, grid, values, vmin=0, vmax=1))
        ax.set(title=name, xlabel="group_concentration", ylabel="atom_concentration")
    figure.savefig(study.out / "fisan_figure_1.png")
    rows = [
        {"model": model.name, "correlation": tp.Prior(model).summary(draws=2)["correlation"]}
        for model in (tp.FiSAN(), tp.FSAN(), tp.CAM(), tp.FCAM())
    ]
    study.show("fiSAN Figure 1: drawn to a file. The correlations under the priors of section 4.1", rows, ["model"], 4)


def accuracy(fit: tp.Fit, table: pd.DataFrame) -> dict[str, Any]:
    truth = {"groups": table.drop_duplicates("group")["true_group_cluster"], "observations": table["true_cluster"]}
    return {name: tp.adjusted_rand_index(labels, clusters(fit, name)[0]) for name, labels in truth.items()} | converged(
        fit
    )


def univariate(study: Study) -> None:
    kernel = study.config("fisan_univariate").model.kernel  # the models' other defaults are the paper's
    fits = [*product((tp.CAM, tp.FCAM, tp.FiSAN, tp.FSAN), ["gibbs"]), *product((tp.FiSAN, tp.FSAN), ["cavi"])]

    def rows() -> Iterator[dict[str, Any]]:
        for size in (10, 50, 500, 2500):
            for seed, (kind, method) in product(study.seeds(10 if size < 500 else 3, 50), fits):
                table = tp.simulate("fisan_univariate", rows_per_group=size, seed=seed)
                fit = study.fit(kind(kernel=kernel), tp.GroupedData.from_frame(table, "group"), seed, method)
                found = fit.density(GRID)["density"].to_numpy().reshape(6, -1)[:3]
                divergence = np.trapezoid(special.rel_entr(DENSITIES, found), GRID).mean()
                yield {
                    "rows": size,
                    "model": fit.model.name,
                    "method": method,
                    **accuracy(fit, table),
                    "KL": divergence,
                }

    study.show("fiSAN Figures 2 and 3: adjusted Rand indices and KL divergence", rows(), ["rows", "model", "method"])


def multivariate(study: Study) -> None:
    def rows() -> Iterator[dict[str, Any]]:
        for size, dimension, seed in product((50, 500, 1000), (2, 5, 10), study.seeds(3, 50)):
            table = tp.simulate("fisan_multivariate", rows_per_group=size, dimension=dimension, seed=seed)
            model = study.config("fisan_multivariate", f"model.kernel.degrees_of_freedom={dimension + 5}").model
            for method in ("gibbs", "cavi"):
                fit = study.fit(model, tp.GroupedData.from_frame(table, "group"), seed, method)
                yield {"rows": size, "dimension": dimension, "method": method, **accuracy(fit, table)}

    study.show("fiSAN Figure 7: adjusted Rand indices", rows(), ["rows", "dimension", "method"])


def application(study: Study) -> None:
    if study.data:
        config = study.config("spotify", f"data.path={study.data.resolve()}")
        summaries = (study.fit(config.model, config.data, seed, "cavi").summary() for seed in study.seeds(1, 10))
        rows = [{"data": "Spotify", "ELBO": summary["elbo"], **summary["clusters"]} for summary in summaries]
        study.show("fiSAN section 5: the ELBO and the numbers of clusters", rows, ["data"], 1)


if __name__ == "__main__":
    Study(
        __doc__, {part.__name__: part for part in (correlations, univariate, multivariate, application)}, "spotify.csv"
    ).run()
