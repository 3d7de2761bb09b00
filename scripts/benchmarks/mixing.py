"""Effective draws for each CPU second of the grouped samplers, at their defaults, on three public tables."""

import argparse
import time
import warnings

import torchpart as tp
from scripts.benchmarks import measure
from scripts.benchmarks.defaults import data_for, tables
from torchpart.models import MODELS

TABLES = ("penguins", "wine", "gapminder")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["hmfm", "hdp"], choices=["hmfm", "hdp", "fisan", "cam"])
    parser.add_argument("--tables", nargs="+", default=TABLES, choices=TABLES)
    parser.add_argument("--engine", default="auto", choices=["auto", "tensor", "collapsed"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)
    measure.print_machine()
    print("Effective draws are pooled over the chains. The time is the whole fit's, from warm-up to point estimate.")
    for name, frame, roles in tables():
        for kind in arguments.models if name in arguments.tables else ():
            model, data = MODELS[kind](kernel=tp.Gaussian(resolution=0)), data_for(kind, frame, roles)
            keys = {"method": "gibbs", "engine": arguments.engine, "progress": False}
            tp.fit(model, data, chains=2, warmup=5, draws=5, **keys)  # compiles
            for seed in range(1, arguments.seeds + 1):
                began = time.process_time()
                fit = tp.fit(model, data, seed=seed, **keys)
                seconds, draws = time.process_time() - began, fit.diagnostics()["ess_bulk"]
                print(
                    f"{name:10} {kind:5} seed {seed}: {seconds:5.1f} CPU s, converged: {fit.summary()['converged']}; "
                    f"a second, {draws['observations_clusters'] / seconds:.1f} of the number of clusters "
                    f"and {draws['observations_entropy'] / seconds:.1f} of the entropy",
                    flush=True,
                )


if __name__ == "__main__":
    main()
