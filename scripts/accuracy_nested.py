"""Adjusted Rand indices on the scenarios of D'Angelo and Denti (2024), under the paper's priors (Figures 2 and 7)."""

import argparse
import warnings
from itertools import product

import numpy as np
from measure import CONFIGS

import torchpart as tp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)

    print("model  dimension  rows a group  groups: mean  observations: mean (standard error)  median  least")
    univariate = product([tp.FiSAN, tp.FSAN], [1], [10, 50, 500, 2500])
    for kind, dimension, rows in [*univariate, *product([tp.FiSAN], [2, 5, 10], [50, 500, 1000])]:
        scenario, options = "fisan_univariate", {"rows_per_group": rows}
        overrides = list(arguments.set)
        if dimension > 1:
            scenario, options = "fisan_multivariate", {**options, "dimension": dimension}
            overrides.append(f"model.kernel.degrees_of_freedom={dimension + 5}")
        config = tp.read_config(CONFIGS / f"{scenario}.toml", overrides)
        model = kind(kernel=config.model.kernel)  # the defaults of the other settings are the paper's
        scores = []
        for seed in range(arguments.replicates):
            table = tp.simulate(scenario, seed=seed, **options)
            fit = tp.fit(model, tp.GroupedData.from_frame(table, "group"), progress=False, **config.inference)
            truth = {
                "groups": table.drop_duplicates("group")["true_group_cluster"],
                "observations": table["true_cluster"],
            }
            scores.append([tp.adjusted_rand_index(truth[name], fit.partition(name)["cluster"]) for name in truth])
        groups, observations = np.array(scores).T
        error = observations.std(ddof=1) / len(scores) ** 0.5
        print(
            f"{model.name:5} {dimension:10} {rows:13} {groups.mean():13.3f} {observations.mean():19.3f} "
            f"({error:.3f}) {np.median(observations):16.3f} {observations.min():6.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
