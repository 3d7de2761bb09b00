"""What the benchmark scripts share: a fit in a fresh process, a peer in R, and a table of figures."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def fit(config: Path, *overrides: str, out: Path | None = None, report: bool = False) -> dict[str, Any]:
    """Run `torchpart fit` and return its summary, with the process's peak memory in MiB under `peak_mib`.

    On Linux a child's peak starts at its parent's, so measure memory before fitting anything large in this process.
    """
    with tempfile.TemporaryDirectory() as scratch:
        out = out or Path(scratch, "run")
        command = [sys.executable, "-m", "torchpart", "fit", str(config), "--quiet", "--out", str(out)]
        command += [] if report else ["--no-report"]
        with Path(scratch, "log").open("w+") as log:
            process = subprocess.Popen([*command, *(f"--set={key}" for key in overrides)], stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                log.seek(0)
                sys.exit(log.read())
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return {**json.loads((out / "summary.json").read_text()), "peak_mib": peak}


def peer(package: str, program: str, *arguments: object) -> float | None:
    """The number that an R `program` prints last, on one core. None where R or `package` is not installed."""
    check = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") is None or subprocess.run(check, capture_output=True).returncode:
        print(f"The R package {package} is not installed, so there is no comparison with it.")
        return None
    one_core = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "peer.R").write_text(program)
        command = ["Rscript", str(Path(scratch, "peer.R")), *map(str, arguments)]
        return float(subprocess.run(command, env=one_core, capture_output=True, check=True).stdout.split()[-1])


def complete_stations(pm10: Path) -> pd.DataFrame:
    """The 60 that have all twelve months."""
    return pd.read_csv(pm10).groupby("station").filter(lambda station: station["pm10"].count() == 12)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compare(package: str, theirs: float | None, ours: float, unit: str) -> None:
    """Print a ratio of rates that credits the peer with one independent run on each core."""
    if theirs is not None:
        print(f"{package}: {theirs:.1f} ms {unit} on one core; ratio on {cores()} cores: {theirs / cores() / ours:.1f}")


def print_machine() -> None:
    print(f"{platform.platform()}, {cores()} cores, Python {platform.python_version()}")


def sampling(method: str = "gibbs", **keys: int | str) -> list[str]:
    return [f"inference.{key}={value}" for key, value in {"method": method, **keys}.items()]


def scaling(config: Path, **sizes: int) -> None:
    """Print each engine's cost of a sweep on a simulated table of these `sizes`, and with each ten times as large."""
    for engine in ("collapsed", "tensor"):
        fit(config, *sampling(engine=engine, chains=2, warmup=5, draws=5))  # compiles
        for larger in (None, *sizes):
            table = {name: size * (10 if name == larger else 1) for name, size in sizes.items()}
            keys = [f"data.simulate.{name}={size}" for name, size in table.items()]
            run = fit(config, *keys, *sampling(engine=engine, chains=8, warmup=40, draws=40))
            cost = 1000 * run["seconds"]["inference"] / (8 * 80)
            print(f"{engine}, {table}: {cost:.2f} ms a chain-sweep, {run['peak_mib']:.0f} MiB", flush=True)
