"""Time CAVI on the Spotify data: the ELBO, the cost of a restart's iteration and the memory, beside SANvimvt."""

import argparse
import tempfile
from itertools import combinations
from pathlib import Path
from statistics import median

import pandas as pd

import torchpart as tp
from scripts.benchmarks import measure
from torchpart.models.optimizers import FAMILIES

CONFIG = measure.CONFIGS / "spotify.toml"

# The difference between a long and a short run leaves out the peer's set-up.
PEER = """
songs <- read.csv(commandArgs(TRUE)[1])
y <- as.matrix(songs[c("duration", "energy", "speechiness")])
artist <- match(songs$artist, unique(songs$artist))
seconds <- function(iterations) system.time(SANvimvt::variational_mvt_fiSAN(
    y, artist, maxL = 35, maxK = 30, beta_bar = 0.05, epsilon = 1e-12, seed = 1, maxSIM = iterations))[["elapsed"]]
cat("", 1000 * (seconds(65) - seconds(5)) / 60)
"""


def time_family(family: str, table: Path, seeds: int, overrides: list[str]) -> float:
    """Prints each seed's fit and how well they agree. Returns the median milliseconds of a restart's iteration."""
    keys = [f"inference.family={family}", *overrides]
    measure.fit(measure.CONFIGS / "fisan_univariate.toml", keys[0])  # fills Numba's cache, as any earlier fit would
    print(f"{family}\nseed       ELBO  seconds  iterations  ms each   MiB  clusters")
    costs, partitions = [], []
    for seed in range(1, seeds + 1):
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "run")
            run = measure.fit(CONFIG, f"data.path={table}", f"inference.seed={seed}", *keys, out=out)
            partitions.append({name: pd.read_csv(out / f"{name}.csv")["cluster"] for name in run["clusters"]})
        costs.append(1000 * run["seconds"]["inference"] / run["iterations"])
        print(
            f"{seed:4} {run['elbo']:10.2f} {run['seconds']['total']:8.1f} {run['iterations']:11} {costs[-1]:8.2f} "
            f"{run['peak_mib']:5.0f}  {run['clusters']}",
            flush=True,
        )
    for name in partitions[0] if seeds > 1 else ():
        indices = [tp.adjusted_rand_index(one[name], other[name]) for one, other in combinations(partitions, 2)]
        print(f"adjusted Rand index of the {name} between seeds: {min(indices):.2f} to {max(indices):.2f}")
    return median(costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="spotify.csv; see docs/data.md")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    table = arguments.table.resolve()

    measure.print_machine()
    costs = {family: time_family(family, table, arguments.seeds, arguments.set) for family in arguments.families}
    theirs = measure.peer("SANvimvt", PEER, table)
    for family, cost in costs.items():
        print(f"{family}: {cost:.2f} ms a restart-iteration (median)")
        measure.compare("SANvimvt", theirs, cost, "an iteration")


if __name__ == "__main__":
    main()
