"""The tRPM on the PM10 data, beside drpm and with coordinates; and on the SIMCE data."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from scripts.benchmarks import measure
from torchpart.results.diagnostics import diagnose

PEER = """
table <- read.csv(commandArgs(TRUE)[1])
y <- with(table, tapply(pm10, list(station, month), identity))
set.seed(as.integer(commandArgs(TRUE)[3]))
seconds <- system.time(fit <- drpm::drpm_fit(y, M = 1, time_specific_alpha = TRUE, alphaPriors = rbind(c(2, 2)),
    modelPriors = c(0, 100, 10, 5, 5, 1), draws = 12000, burn = 4000, thin = 4))[["elapsed"]]
write(apply(fit$llike, 3, sum), commandArgs(TRUE)[2], 1)
cat("", seconds)
"""
CONFIG, SIMCE = measure.CONFIGS / "pm10.toml", measure.CONFIGS / "simce.toml"


def peer_rate(table: Path, seed: int) -> float | None:
    """Effective draws a second of the log likelihood, within one chain of 12,000 sweeps."""
    trace = table.with_name("trace.txt")
    if (seconds := measure.peer("drpm", PEER, table, trace, seed)) is None:
        return None
    ess = diagnose(torch.from_numpy(np.loadtxt(trace))[None], None)["ess_bulk"] or 0
    print(f"drpm, seed {seed}: {seconds / 12:.1f} ms a sweep, ESS {ess:.0f}: {ess / seconds:.2f} a second on one core")
    return ess / seconds


def our_rate(title: str, table: Path, *overrides: str, config: Path = CONFIG) -> float:
    began = time.perf_counter()
    run = measure.fit(config, f"data.path={table}", *overrides)
    figures, seconds = run["diagnostics"]["log_likelihood"], run["seconds"]["inference"]
    rate, largest = figures["ess_bulk"] / seconds, max(quantity["rhat"] for quantity in run["diagnostics"].values())
    print(
        f"{title}: {seconds:.1f} s of sampling, {time.perf_counter() - began:.1f} s in all; "
        f"log likelihood R-hat {figures['rhat']:.3f}, ESS {figures['ess_bulk']:.0f}, "
        f"{rate:.1f} a second; largest R-hat {largest:.3f}; converged: {run['converged']}; WAIC {run['waic']:.0f}",
        flush=True,
    )
    return float(rate)


def pm10(path: Path, seeds: range) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        measure.complete_stations(path).to_csv(complete := Path(scratch, "complete.csv"), index=False)
        measure.fit(CONFIG, f"data.path={complete}", *measure.sampling(chains=2, warmup=5, draws=5))  # compiles
        ours = [our_rate(f"60 stations, seed {seed}", complete, f"inference.seed={seed}") for seed in seeds]
        if theirs := [rate for seed in seeds if (rate := peer_rate(complete, seed)) is not None]:
            print(f"ratio on {measure.cores()} cores: {np.mean(ours) / np.mean(theirs) / measure.cores():.1f}")
        our_rate("with coordinates", complete, 'data.coordinates=["x", "y"]')
        our_rate("with independent partitions", complete, "model.persistence=0")
    our_rate("all 69 stations", path.resolve())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pm10", type=Path, help="pm10.csv; see docs/data.md")
    parser.add_argument("--simce", type=Path, help="simce.csv, likewise")
    parser.add_argument("--seeds", type=int, default=3, help="default: 3")
    parser.add_argument("--scaling", action="store_true", help="also time ten times the units, and the times")
    arguments = parser.parse_args()

    measure.print_machine()
    seeds = range(1, arguments.seeds + 1)
    if arguments.pm10:
        pm10(arguments.pm10, seeds)
    for seed in seeds if arguments.simce else ():
        our_rate(f"SIMCE, seed {seed}", arguments.simce.resolve(), f"inference.seed={seed}", config=SIMCE)
    if arguments.scaling:
        measure.scaling(measure.CONFIGS / "trpm_spatial.toml", units=200, times=10)


if __name__ == "__main__":
    main()
