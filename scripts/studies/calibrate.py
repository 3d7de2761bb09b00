"""Simulation-based calibration (Talts et al., 2018) of every model, on both engines.

Each replicate draws a table of 100 items from the prior, and fits it. The truth is then one more draw from the
posterior. So its rank among the draws is uniform in any quantity, and what the fit reports holds as often as it says.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

import torchpart as tp
from scripts.studies.prior_predictive import CASES, Replicate, replicate
from torchpart.models.bound import bind
from torchpart.ops.random import Rng
from torchpart.results.estimate import Sample, matching, spaced

RUNS: dict[str, dict[str, Any]] = {
    "collapsed": {"chains": 2, "warmup": 50, "draws": 150},
    "tensor": {"chains": 4, "warmup": 200, "draws": 100, "thin": 2},
}
SHDP_WARMUP = 200
"""Under this prior its errors have sharp peaks, between which a location must first find its place."""
RANKED_DRAWS = 24
"""Few enough to be nearly independent."""
LEVEL = 0.01
"""The chance that any test fails, if all the samplers are right."""


class Claims(NamedTuple):
    """Some statements of one fit."""

    made: float
    stated: float  # how many of them should hold
    held: float


def quantities(labels: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """Of one draw [slice, item]. None depends on the labelling, and the last ones depend on the data."""
    sizes = [np.bincount(drawn) for drawn in labels]
    sums = [np.bincount(drawn, weights) for drawn, weights in zip(labels, values, strict=True)]
    found: dict[str, Any] = {
        "clusters": sum(np.count_nonzero(size) for size in sizes),
        "entropy": sum(special.entr(size / labels.shape[1]).sum() for size in sizes),
        "sum of squares": sum((total**2 / size.clip(min=1)).sum() for total, size in zip(sums, sizes, strict=True)),
    }
    return found | ({"Rand index": tp.rand_index(labels[0], labels[-1])} if len(labels) > 1 else {})


def ranks(fit: tp.Fit, truth: Replicate, rng: np.random.Generator) -> Iterator[tuple[str, float]]:
    """On the scale from 0 to 1, with ties broken at random."""
    for name, labels in truth.labels.items():
        draws = fit.labels(name)[spaced(fit.labels(name), RANKED_DRAWS)].long().numpy().reshape(-1, *labels.shape)
        table = pd.DataFrame([quantities(drawn, truth.values[name]) for drawn in (labels, *draws)]).round(8)
        for quantity, column in table.items():
            below, ties = (column < column[0]).sum(), (column == column[0]).sum()
            yield f"{quantity} of {name}", (below + ties * rng.random()) / len(column)


def of_pairs(fit: tp.Fit, truth: Replicate) -> Claims:
    """That two items are together, or apart, whichever `similarity` makes likelier."""
    name, labels = list(truth.labels.items())[-1]
    first, second = np.triu_indices(labels.shape[1], 1)
    chances = fit.similarity(name).numpy().reshape(len(labels), labels.shape[1], -1)[:, first, second]
    is_right = (labels[:, first] == labels[:, second]) == (chances > 0.5)
    return Claims(1, np.maximum(chances, 1 - chances).mean(), is_right.mean())


def of_items(fit: tp.Fit, truth: Replicate) -> Claims:
    """That an item is in its cluster of the point estimate, with its `probability`."""
    name, labels = list(truth.labels.items())[-1]
    pairs = zip(torch.from_numpy(labels), _estimate(fit, name), strict=True)
    held = torch.cat([Sample(drawn[None, None]).certainty(estimate).probability for drawn, estimate in pairs])
    return Claims(1, fit.partition(name)["probability"].mean(), float(held.mean()))


def of_intervals(fit: tp.Fit, truth: Replicate, seed: int) -> Claims:
    """That a cluster's mean is in its 95% interval, if the truth has that cluster; for shdp, a group's location."""
    if isinstance(fit.model, tp.SHDP):
        table, means = fit.table("locations"), truth.means.ravel()
    else:
        name, labels = list(truth.labels.items())[-1]
        matched = matching(torch.from_numpy(labels)[None], _estimate(fit, name), truth.means.shape[1], Rng(seed))
        whole = [
            matched.at(at).average(centres[None, :, None]) for at, centres in enumerate(torch.from_numpy(truth.means))
        ]
        table, means = fit.table("atoms").query("parameter.str.startswith('mean')"), torch.cat(whole, 1).ravel().numpy()
    count = np.isfinite(means + table["lower"]).sum()
    return Claims(count, 0.95 * count, ((table["lower"] <= means) & (means <= table["upper"])).sum())


def _estimate(fit: tp.Fit, name: str) -> torch.Tensor:
    return torch.tensor(fit.partition(name)["cluster"].to_numpy() - 1).view(-1, fit.labels(name).shape[-1])


def miscalibration(claims: list[Claims]) -> tuple[str, float]:
    """The shares stated and held, in words, and the p-value of their difference. A fit's claims are not independent."""
    count, stated, held = np.array(claims, float).T
    share = stated.sum() / count.sum()
    error = max((held - stated).std(ddof=1) * len(claims) ** 0.5, 1e-9) / count.sum()
    if (count > 1).any():  # so few misses are expected that their own spread can be far too small
        error = max(error, (share * (1 - share) / count.sum()) ** 0.5)
    gap = held.sum() / count.sum() - share
    return f"{share + gap:.3f} of {share:.3f} ({error:.3f})", 2 * stats.t.sf(abs(gap) / error, len(claims) - 1)


def calibrate(model: Any, fitted: Any, engine: str, seeds: range) -> tuple[dict[str, str], dict[str, float]]:
    """Draws from `model`, and fits `fitted`. Returns how often the claims held, and each test's p-value."""
    run: dict[str, Any] = RUNS[engine] | ({"warmup": SHDP_WARMUP} if isinstance(model, tp.SHDP) else {})
    found, claims = [], []
    for seed in seeds:
        truth = replicate(model, seed)
        fit = tp.fit(fitted, truth.data, method="gibbs", engine=engine, seed=seed, progress=False, **run)
        found.append(dict(ranks(fit, truth, np.random.default_rng([seed, 1]))))
        claims.append((of_pairs(fit, truth), of_items(fit, truth), of_intervals(fit, truth, seed)))
    tests = {str(quantity): stats.kstest(column, "uniform").pvalue for quantity, column in pd.DataFrame(found).items()}
    shares = {}
    for kind, of_kind in zip(("pairs", "items", "intervals"), zip(*claims, strict=True), strict=True):
        shares[kind], tests[kind] = miscalibration(list(of_kind))
    return shares, tests


def with_fixed_concentrations(model: Any, factor: float) -> Any:
    """Each is this many times its value, or its prior's mean. Under a vague prior the data would outweigh the error."""
    settings, fixed = vars(bind(model, replicate(model, 0).data).resolved().model), {}
    for key, value in settings.items():
        if key.endswith("concentration") and value is not None:
            fixed[key] = factor * (value.shape / value.rate if isinstance(value, tp.Gamma) else value)
    return replace(model, **fixed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--engines", nargs="+", choices=list(RUNS), default=list(RUNS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--wrong", type=float, help="fix the concentrations, and fit with this many times those")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.replicates)
    every: dict[str, float] = {}
    for name, engine in product(arguments.models, arguments.engines):
        model = fitted = CASES[name]
        if arguments.wrong:
            model, fitted = (with_fixed_concentrations(model, factor) for factor in (1, arguments.wrong))
        began = time.perf_counter()
        shares, tests = calibrate(model, fitted, engine, seeds)
        every |= {f"{name}, {engine}: {test}": value for test, value in tests.items()}
        worst, held = min(tests, key=tests.__getitem__), "; ".join(f"{kind} {share}" for kind, share in shares.items())
        least = f"least p of {len(tests)}: {tests[worst]:.2g} ({worst})"
        print(f"{name}, {engine}: {held}; {least}; {time.perf_counter() - began:.0f} s", flush=True)
    failed = [test for test, value in every.items() if value < LEVEL / len(every)]
    print(f"{len(failed)} of {len(every)} tests fail, at p < {LEVEL / len(every):.1g}", *failed, sep="\n  ")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
