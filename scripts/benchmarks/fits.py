"""Times whole fits, from arrays in memory to the partition, on a GPU and on the CPU.

    python -m scripts.benchmarks.fits --rows 300 10000 1000000 --methods cavi gibbs

With `--config`, it fits that config's model and data instead. Compiling is timed apart, and left out of the rest.
"""

import argparse
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
import torch

import torchpart as tp

ROWS_IN_A_GROUP, FEWEST_GROUPS = 200, 6


def arrays(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Three kinds of groups, each of which mixes two of four Gaussians in three variables."""
    rng = np.random.default_rng(0)
    group = np.arange(rows) * max(FEWEST_GROUPS, rows // ROWS_IN_A_GROUP) // rows
    means = 5 * np.eye(4, 3)[group % 3 + rng.integers(2, size=rows)]
    return means + rng.standard_normal((rows, 3)), group


def line(fit: tp.Fit, elapsed: float) -> str:
    summary = fit.summary()
    seconds, settings = summary["seconds"], fit.record.inference
    if "elbo" in summary:
        figure = f"ELBO {summary['elbo']:.1f}"
    else:
        sweeps = settings["warmup"] + settings["draws"] * settings["thin"]
        rate = sweeps / max(1e-9, seconds["inference"] - seconds["compiling"])
        figure = f"{rate:.0f} sweeps a second of {summary['chains']} chains"
    parts = f"{seconds['results']:.1f} s of it for results, and {seconds['compiling']:.1f} s more to compile"
    verdict = "converged" if summary["converged"] else "not converged"
    slow = "".join(f"\n  {note}" for note in summary["notes"] if "which is slower" in note)
    return f"{summary['device_name']}: {elapsed - seconds['compiling']:.1f} s ({parts}); {figure}; {verdict}{slow}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--devices", nargs="+", default=["cuda", "cpu"])
    parser.add_argument("--methods", nargs="+", default=["cavi", "gibbs"])
    parser.add_argument("--rows", nargs="+", type=int, default=[300, 3000, 30_000, 1_000_000])
    parser.add_argument("--config")
    parser.add_argument("--chains", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=30, help="the most for a sampler")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tp.TorchpartWarning)
    config = tp.read_config(arguments.config) if arguments.config else None
    print(f"PyTorch {torch.__version__}, {torch.get_num_threads()} threads")
    for rows, method, device in product([0] if config else arguments.rows, arguments.methods, arguments.devices):
        settings: dict[str, Any] = {"method": method, "device": device, "chains": arguments.chains, "seed": 1}
        given = None if config else arrays(rows)
        began = time.perf_counter()
        model, data = (config.model, config.data) if config else (tp.FiSAN(), tp.GroupedData.from_arrays(*given or ()))
        fit = tp.fit(model, data, max_seconds=arguments.seconds, progress=False, **settings)
        for name in fit.summary()["clusters"]:
            fit.partition(name)
        print(f"{len(data.frame):>11,} rows, {method:5} {line(fit, time.perf_counter() - began)}", flush=True)


if __name__ == "__main__":
    main()
