"""Time CAVI on the Spotify data: the ELBO, the cost of a restart's iteration and the memory, beside SANvimvt."""

import argparse
from pathlib import Path
from statistics import median

import measure

# The difference between a long and a short run leaves out the peer's set-up.
PEER = """
songs <- read.csv(commandArgs(TRUE)[1])
y <- as.matrix(songs[c("duration", "energy", "speechiness")])
artist <- match(songs$artist, unique(songs$artist))
seconds <- function(iterations) system.time(SANvimvt::variational_mvt_fiSAN(
    y, artist, maxL = 35, maxK = 30, beta_bar = 0.05, epsilon = 1e-12, seed = 1, maxSIM = iterations))[["elapsed"]]
cat("", 1000 * (seconds(65) - seconds(5)) / 60)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="spotify.csv; see docs/data.md")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    table = arguments.table.resolve()

    measure.print_machine()
    measure.fit(measure.CONFIGS / "fisan_univariate.toml")  # fills Numba's cache, as any earlier fit would have
    print("seed       ELBO  seconds  iterations  ms each   MiB  clusters")
    costs = []
    for seed in range(1, arguments.seeds + 1):
        overrides = [f"data.path={table}", f"inference.seed={seed}", *arguments.set]
        run = measure.fit(measure.CONFIGS / "spotify.toml", *overrides)
        costs.append(1000 * run["seconds"]["inference"] / run["iterations"])
        print(
            f"{seed:4} {run['elbo']:10.2f} {run['seconds']['total']:8.1f} {run['iterations']:11} {costs[-1]:8.2f} "
            f"{run['peak_mib']:5.0f}  {run['clusters']}"
        )
    print(f"torchpart: {median(costs):.2f} ms a restart-iteration (median)")
    measure.compare("SANvimvt", measure.peer("SANvimvt", PEER, table), median(costs), "an iteration")


if __name__ == "__main__":
    main()
