"""The t-HDP on its paper's scenarios: accuracy, effective draws a second, and time against units and views."""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchpart as tp
from scripts.benchmarks import measure
from torchpart.ops.rand_index import rand_indices
from torchpart.results.diagnostics import diagnose

PEER = """
source(file.path(commandArgs(TRUE)[1], "telescopic_HDP_NNIG_uni.R"))
set.seed(as.integer(commandArgs(TRUE)[5]))
values <- as.matrix(read.csv(commandArgs(TRUE)[2]))
seconds <- system.time(labels <- telescopic_HDP_NNIG_uni(values, totiter = as.integer(commandArgs(TRUE)[4])))
write(aperm(labels), commandArgs(TRUE)[3], 1)
cat("", seconds[["elapsed"]])
"""


def truth_of(table: pd.DataFrame) -> Tensor:
    """[view, unit]"""
    names = table.filter(like="true_").to_numpy(str)
    return torch.tensor(np.unique(names, return_inverse=True)[1].reshape(names.shape).T)


def worst_view(labels: Tensor, truth: Tensor) -> tuple[float, float]:
    """The least ESS and the largest R-hat of the Rand index of `labels` [chain, draw, view, unit] with the `truth`."""
    figures = [diagnose(rand_indices(*pair)["rand"], None) for pair in zip(labels.unbind(2), truth, strict=True)]
    return min(view["ess_bulk"] or 0 for view in figures), max(view["rhat"] or 0 for view in figures)


def peer_rate(folder: Path, seed: int, sweeps: int) -> None:
    """On scenario 3, within one chain whose first half is dropped."""
    table = tp.simulate("thdp_3", seed=seed)
    with tempfile.TemporaryDirectory() as scratch:
        values, drawn, truth = Path(scratch, "values.csv"), Path(scratch, "labels.txt"), truth_of(table)
        table.filter(regex=r"^v\d+$").to_csv(values, index=False)
        if (seconds := measure.peer("progress", PEER, folder, values, drawn, sweeps, seed)) is None:
            return
        labels = torch.from_numpy(np.loadtxt(drawn)).long().view(1, -1, *truth.shape)
    ess = worst_view(labels[:, sweeps // 2 :], truth)[0]
    print(
        f"the authors' program, seed {seed}: ESS {ess:.0f} in {seconds:.0f} s: {ess / seconds:.2f} a second on one core"
    )


def scenario(number: int, seed: int, *overrides: str) -> None:
    keys = [f"data.simulate.seed={seed}", f"inference.seed={seed}", *overrides]
    config = tp.read_config(measure.CONFIGS / f"thdp_{number}.toml", keys)
    fit = tp.fit(config.model, config.data, progress=False, **config.inference)
    truth = truth_of(tp.simulate(f"thdp_{number}", seed=seed))
    estimate = torch.tensor(fit.partition("units")["cluster"].to_numpy()).view_as(truth)
    rand, seconds = rand_indices(estimate, truth)["rand"], fit.summary()["seconds"]
    ess, rhat = worst_view(fit.labels("units"), truth)
    print(
        f"scenario {number}, seed {seed}: Rand index {rand.mean():.3f} (least {rand.min():.3f}); in the worst view, "
        f"R-hat {rhat:.3f} and ESS {ess:,.0f} in {seconds['inference']:.1f} s: {ess / seconds['inference']:.1f} a "
        f"second; {seconds['total']:.1f} s in all; converged: {fit.summary()['converged']}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, nargs="*", default=[1, 2, 3, 4, 5])
    parser.add_argument("--seeds", type=int, default=3, help="default: 3")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for torchpart fit")
    parser.add_argument("--peer", type=Path, help="a folder with the authors' R scripts, to time on scenario 3")
    parser.add_argument("--peer-sweeps", type=int, default=1000, help="default: 1000")
    parser.add_argument("--scaling", action="store_true", help="also time ten times the units, and the views")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)

    measure.print_machine()
    if arguments.scaling:  # before the scenarios, which are fitted in this process and would count in the peak memory
        measure.scaling(measure.CONFIGS / "thdp_3.toml", units=200, views=10)
    measure.fit(measure.CONFIGS / "thdp_3.toml", *measure.sampling(chains=2, warmup=5, draws=5))  # compiles
    for number in arguments.scenarios:
        for seed in range(arguments.seeds):
            scenario(number, seed, *arguments.set)
    for seed in range(arguments.seeds if arguments.peer else 0):
        peer_rate(arguments.peer, seed, arguments.peer_sweeps)


if __name__ == "__main__":
    main()
