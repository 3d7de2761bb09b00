"""Fit a config through the Python API. Copy this file to start an experiment of your own.

    python scripts/train.py config.toml --tensorboard
    python scripts/train.py config.toml --sweep inference.seed=1,2,3 --sweep model.atom_concentration=0.01,0.1

A sweep fits every combination of the values, each in a folder of its own, and ends in one table.
"""

import argparse
import sys
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import pandas as pd

import torchpart as tp


def train(arguments: argparse.Namespace, settings: list[str], out: Path) -> tp.Fit:
    config = tp.read_config(arguments.config, [*arguments.set, *settings])
    with ExitStack() as stack:
        log = None
        if arguments.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            writer = stack.enter_context(SummaryWriter(str(out / "tensorboard")))

            def log(step: int, metrics: dict[str, float]) -> None:
                for name, value in metrics.items():
                    writer.add_scalar(name, value, step)

        return tp.fit(config.model, config.data, out=out, force=arguments.force, callback=log, **config.inference)


def sweep(arguments: argparse.Namespace, out: Path) -> pd.DataFrame:
    choices = {key: values.split(",") for key, _, values in (typed.partition("=") for typed in arguments.sweep)}
    rows, first = [], None
    for number, values in enumerate(product(*choices.values()), 1):
        chosen = dict(zip(choices, values, strict=True))
        fit = train(arguments, [f"{key}={value}" for key, value in chosen.items()], out / str(number))
        first, summary = first or fit, fit.summary()
        row = {
            "run": number,
            **chosen,
            **{key: summary[key] for key in ("converged", "elbo", "waic") if key in summary},
        }
        for name, clusters in summary["clusters"].items():
            row[f"{name}_clusters"] = clusters
            with suppress(tp.InputError):  # a sweep may change what is clustered
                row[f"{name}_rand_with_run_1"] = tp.compare_partitions([first, fit], name).iloc[0, 1]
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--sweep", action="append", default=[], metavar="KEY=A,B")
    parser.add_argument("--tensorboard", action="store_true", help="log to the run's folder; pip install tensorboard")
    parser.add_argument("--out", type=Path, help="default: runs/ and the config's name")
    parser.add_argument("--force", action="store_true")
    arguments = parser.parse_args()
    if arguments.tensorboard and not find_spec("tensorboard"):
        parser.error("--tensorboard needs: pip install tensorboard")
    out = arguments.out or Path("runs", arguments.config.stem)
    try:
        if arguments.sweep:
            table = sweep(arguments, out)
            table.to_csv(out / "sweep.csv", index=False)
            print(table.to_string(index=False))
        else:
            print(train(arguments, [], out).summary())
    except tp.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
