"""Time the nested Gibbs sampler (beside sanba, at ten times the size, on the Spotify data) and the point estimate."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torchpart as tp
from scripts.benchmarks import measure
from torchpart.results.estimate import Loss, Sample

PEER = """
table <- read.csv(commandArgs(TRUE)[1])
seconds <- function(sweeps) system.time(sanba::fit_fiSAN(table$y1, table$group, "MCMC",
    prior_param = list(b_dirichlet = 0.05),
    mcmc_param = list(nrep = sweeps, burn = sweeps / 2, maxL = 25, maxK = 20, seed = 1, verbose = FALSE)))[["elapsed"]]
cat("", 1000 * (seconds(420) - seconds(20)) / 400)
"""


def sweep_cost(rows_per_group: int, sweeps: int, engine: str) -> float:
    """Milliseconds for each chain-sweep, at 16 chains, half of the sweeps being warm-up."""
    run = measure.fit(
        measure.CONFIGS / "fisan_univariate.toml",
        f"data.simulate.rows_per_group={rows_per_group}",
        *measure.sampling(engine=engine, chains=16, warmup=sweeps // 2, draws=sweeps // 2),
    )
    cost = 1000 * run["seconds"]["inference"] / (16 * sweeps)
    print(f"{engine}, {6 * rows_per_group:,} rows: {cost:.2f} ms a chain-sweep, {run['peak_mib']:.0f} MiB")
    return cost


def time_point_estimate(labels: torch.Tensor) -> None:
    for loss in ("vi", "binder"):
        began = time.perf_counter()
        sample = Sample(labels)
        estimate = sample.estimate(Loss(loss))
        sample.certainty(estimate)
        print(
            f"{loss} estimate of {sample.items:,} items from {len(sample.labels):,} draws: "
            f"{time.perf_counter() - began:.1f} s, {len(np.unique(estimate))} clusters"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spotify", type=Path, help="spotify.csv; see docs/data.md")
    arguments = parser.parse_args()

    measure.print_machine()
    for engine in ("tensor", "collapsed"):
        keys = measure.sampling(engine=engine, chains=2, warmup=5, draws=5)
        measure.fit(measure.CONFIGS / "fisan_univariate.toml", *keys)  # compiles
        small, large = sweep_cost(2500, 80, engine), sweep_cost(25_000, 80, engine)
        print(f"ten times the rows take {large / small:.1f} times as long")
    cost = sweep_cost(2500, 1000, "tensor")
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "table.csv")
        tp.simulate("fisan_univariate", rows_per_group=2500).to_csv(table)
        measure.compare("sanba", measure.peer("sanba", PEER, table), cost, "a sweep")
        if arguments.spotify:
            keys = [f"data.path={arguments.spotify.resolve()}", *measure.sampling(chains=8, max_seconds=600)]
            run = measure.fit(measure.CONFIGS / "spotify.toml", *keys, out=Path(scratch, "run"))
            fit = tp.load(Path(scratch, "run"))
            print(f"{fit}\n{fit.diagnostics().round(2)}\npeak memory: {run['peak_mib']:.0f} MiB")
            time_point_estimate(fit.labels("observations")[:, ::8])


if __name__ == "__main__":
    main()
