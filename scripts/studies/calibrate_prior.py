"""Checks the default prior by whole fits: how often noise gives one cluster, and how often intervals hold the truth.

    python -m scripts.studies.calibrate_prior noise --variables 1 10 100 --rows 30 300 --tables 100
    python -m scripts.studies.calibrate_prior intervals --variables 1 3 --rows 30 100 --model mfm

For intervals, `--rows` is the size of each cluster. A table has 2 or 3 clusters that are far apart, and the largest of
their variances is 1, 2 or 4 times the smallest. An interval of a cluster that was not found counts as a miss.
"""

import argparse
import warnings
from itertools import product

import numpy as np

import torchpart as tp

MODELS = {"fisan": tp.FiSAN, "mfm": tp.MFM, "dp": tp.DP}
SHORT = {"chains": 2, "warmup": 100, "draws": 300}
"""For the samplers."""


def fitted(model: str, values: np.ndarray) -> tp.Fit:
    data = tp.GroupedData.from_arrays(values, np.zeros(len(values), int))
    return tp.fit(MODELS[model](), data, seed=1, progress=False, **SHORT)  # type: ignore[arg-type]


def noise(model: str, rows: int, variables: int, seed: int) -> dict[str, float]:
    fit = fitted(model, np.random.default_rng([seed, rows, variables]).normal(size=(rows, variables)))
    return {"one cluster": fit.summary()["clusters"]["observations"] == 1}


def intervals(model: str, rows: int, variables: int, seed: int) -> dict[str, float]:
    rng, clusters = np.random.default_rng([seed, rows, variables]), 2 + seed % 2
    variances = np.geomspace(1, 2 ** (seed % 3), clusters)[:, None].repeat(variables, 1)
    means = np.c_[16 * rng.permutation(clusters), 4 * rng.normal(size=(clusters, variables - 1))]
    fit = fitted(model, rng.normal(means.repeat(rows, 0), variances.repeat(rows, 0) ** 0.5))
    found, held = fit.partition("observations")["cluster"].to_numpy().reshape(clusters, rows), {}
    atoms = fit.table("atoms").set_index(["cluster", "parameter"])
    own = [np.bincount(labels).argmax() for labels in found]
    for name, truth in {"mean": means, "variance": variances}.items():
        bounds = atoms.reindex(list(product(own, (f"{name}[y{at + 1}]" for at in range(variables)))))
        held[name] = float(((bounds["lower"] <= truth.ravel()) & (truth.ravel() <= bounds["upper"])).mean())
    return held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    checks = {"noise": noise, "intervals": intervals}
    parser.add_argument("check", choices=list(checks))
    parser.add_argument("--model", choices=list(MODELS), default="fisan")
    parser.add_argument("--variables", nargs="+", type=int, default=[1, 3, 10])
    parser.add_argument("--rows", nargs="+", type=int, default=[30, 300])
    parser.add_argument("--tables", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)
    for rows, variables in product(arguments.rows, arguments.variables):
        results = [checks[arguments.check](arguments.model, rows, variables, seed) for seed in range(arguments.tables)]
        shares = ", ".join(f"{key} {np.mean([result[key] for result in results]):.1%}" for key in results[0])
        print(f"{arguments.model}, {rows} rows, {variables} variables, {len(results)} tables: {shares}", flush=True)


if __name__ == "__main__":
    main()
