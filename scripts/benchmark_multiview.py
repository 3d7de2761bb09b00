"""The t-HDP on its paper's scenarios: accuracy, effective draws a second, and time against units and views."""

import argparse
import warnings

import measure
import numpy as np
import torch

import torchpart as tp
from torchpart.models.slices import rand_indices
from torchpart.posterior.diagnostics import diagnose


def scenario(number: int, seed: int, *overrides: str) -> None:
    keys = [f"data.simulate.seed={seed}", f"inference.seed={seed}", *overrides]
    config = tp.read_config(measure.CONFIGS / f"thdp_{number}.toml", keys)
    fit = tp.fit(config.model, config.data, progress=False, **config.inference)
    table = tp.simulate(f"thdp_{number}", seed=seed).filter(like="true_")
    truth = torch.tensor(np.unique(table.to_numpy(str), return_inverse=True)[1].reshape(table.shape).T)
    estimate = torch.tensor(fit.partition("units")["cluster"].to_numpy()).view_as(truth)
    rand, seconds = rand_indices(estimate, truth)["rand"], fit.summary()["seconds"]
    by_view = zip(fit.labels("units").unbind(2), truth, strict=True)
    figures = [diagnose(rand_indices(draws, own)["rand"], None) for draws, own in by_view]
    ess, rhat = min(own["ess_bulk"] or 0 for own in figures), max(own["rhat"] or 0 for own in figures)
    print(
        f"scenario {number}, seed {seed}: Rand index {rand.mean():.3f} (least {rand.min():.3f}); in the worst view, "
        f"R-hat {rhat:.3f} and ESS {ess:,.0f} in {seconds['inference']:.1f} s: {ess / seconds['inference']:.1f} a "
        f"second; {seconds['total']:.1f} s in all; converged: {fit.summary()['converged']}",
        flush=True,
    )


def sweep_cost(units: int, views: int) -> float:
    sizes = [f"data.simulate.units={units}", f"data.simulate.views={views}"]
    run = measure.fit(measure.CONFIGS / "thdp_3.toml", *sizes, *measure.sampling(chains=16, warmup=200, draws=200))
    cost = 1000 * run["seconds"]["inference"] / (16 * 400)
    print(f"{units:,} units, {views} views: {cost:.2f} ms a chain-sweep")
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, nargs="*", default=[1, 2, 3, 4, 5])
    parser.add_argument("--seeds", type=int, default=3, help="default: 3")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for torchpart fit")
    parser.add_argument("--scaling", action="store_true", help="also time ten times the units, and the views")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)

    measure.print_machine()
    measure.fit(measure.CONFIGS / "thdp_3.toml", *measure.sampling(chains=2, warmup=5, draws=5))  # compiles
    for number in arguments.scenarios:
        for seed in range(arguments.seeds):
            scenario(number, seed, *arguments.set)
    if arguments.scaling:
        small, units, views = sweep_cost(200, 10), sweep_cost(2000, 10), sweep_cost(200, 100)
        print(f"ratios: {units / small:.1f} for the units, {views / small:.1f} for the views")


if __name__ == "__main__":
    main()
