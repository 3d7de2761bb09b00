"""The command line: its arguments, and how its process starts and ends."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import torchpart as tp
from torchpart import commands
from torchpart.errors import InputError, ProcessLost, Terminated, TorchpartWarning

OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None:
        _collect_garbage_seldom()
        if "torch" not in sys.modules:  # OpenMP reads this as PyTorch loads
            os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack some of the user's characters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _under_torchrun():
            warnings.simplefilter("ignore", TorchpartWarning)  # the commands print them in plain words
            for file in arguments.plugin:
                _import_plugin(file)
            arguments.run(arguments)
    except InputError as error:
        print(f"torchpart: error: {error}", file=sys.stderr)
        return 2
    except ProcessLost as error:
        print(f"torchpart: error: {error}", *getattr(error, "__notes__", []), file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print("\ntorchpart: interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        return 130
    except Terminated as stop:
        print("\ntorchpart: told to stop.", *getattr(stop, "__notes__", []), file=sys.stderr)
        return 128 + signal.SIGTERM
    return 0


def _import_plugin(file: Path) -> None:
    spec = spec_from_file_location(f"torchpart_plugin_{file.stem}", file) if file.is_file() else None
    if spec is None or spec.loader is None:
        raise InputError(f"--plugin needs a Python file, and {file} is not one.")
    sys.modules[spec.name] = module_from_spec(spec)  # a dataclass looks up its module
    spec.loader.exec_module(sys.modules[spec.name])


def _collect_garbage_seldom() -> None:
    """The imports make about a million lasting objects. Searching them for cycles, then and at exit, takes a second."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)

    @atexit.register
    def skip_the_last_collection() -> None:
        if "triton" not in sys.modules:  # which would print its objects as leaks
            gc.freeze()


@contextmanager
def _under_torchrun() -> Iterator[None]:
    """Only the first process prints results. torchrun ends the others with SIGTERM when one of them dies."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    from torchpart.inference.process_group import leave_processes, posted_failure

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise ProcessLost(posted_failure() or "this process was told to stop, as torchrun does when another has died.")

    signal.signal(signal.SIGTERM, stop)
    with redirect_stdout(sys.stdout if commands.leads() else io.StringIO()):
        yield
    leave_processes()


def _parser() -> argparse.ArgumentParser:
    purpose = "Bayesian clustering of grouped, multi-view and temporal data."
    parser = argparse.ArgumentParser(prog="torchpart", description=purpose, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchpart {tp.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(run=run)
        purpose = "run this Python file first, so that it can register models and kernels of your own"
        added.add_argument("--plugin", type=Path, action="append", default=[], metavar="FILE.py", help=purpose)
        return added

    def on_a_run(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        added = command(name, run, purpose)
        added.add_argument("folder", type=Path, metavar="DIR")
        return added

    fit = command("fit", commands.fit, "fit a model, as a config describes it or straight from a table")
    fit.add_argument("source", type=Path, metavar="CONFIG.toml|TABLE")
    fit.add_argument("--model", metavar="NAME", help="the model, such as fisan (default: chosen from the next three)")
    fit.add_argument("--group", metavar="COLUMN", help="the column of the groups' ids")
    fit.add_argument("--unit", metavar="COLUMN", help="the column of the units' ids")
    fit.add_argument("--time", metavar="COLUMN", help="the column of the times")
    fit.add_argument("--values", metavar="A,B", help="the columns to cluster (default: all other columns of numbers)")
    fit.add_argument("--covariates", metavar="A,B", help="the columns that the values are modelled given")

    demo = command("demo", commands.demo, "simulate data, fit a model and compare the result with the truth")
    demo.add_argument("model", nargs="?", default="fisan", metavar="MODEL", help="default: fisan")

    for fitting in (fit, demo):
        _add_set(fitting, "override a config key, such as inference.seed=1; VALUE is TOML, or else a string")
        fitting.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: a new one in runs/)")
        fitting.add_argument("--force", action="store_true", help="replace a run that is already in DIR")
        _add_quiet(fitting)

    resume = on_a_run("resume", commands.resume, "finish an interrupted run, or extend a finished one")
    resume.add_argument("--draws", type=int, metavar="N", help="the draws that each chain should have in the end")
    resume.add_argument("--device", help="go on there, such as cpu, and not on the run's own device")
    _add_quiet(resume)

    on_a_run("summary", commands.summary, "print the summary of a saved run")

    on_a_run("report", commands.report, "write a saved run's report.html again")

    on_a_run("check", commands.check, "say whether tables drawn from a saved run are like its own")
    sensitivity = on_a_run("sensitivity", commands.sensitivity, "fit a saved run again under other priors, and compare")
    sensitivity.add_argument("--quiet", action="store_true", help="show no progress bar")

    predict = on_a_run(
        "predict", commands.predict, "give new rows, groups or units their clusters' probabilities and densities"
    )
    predict.add_argument("table", type=Path, metavar="TABLE")
    predict.add_argument("--partition", metavar="NAME", help="such as groups (default: observations, or units)")
    _add_set(predict, "say how to read TABLE, such as data.decimal=,")
    predict.add_argument("--out", type=Path, metavar="FILE", help="the CSV file to write (default: standard output)")
    predict.add_argument("--force", action="store_true", help="overwrite FILE")

    simulate = command(
        "simulate", commands.simulate, "write a table from one of the papers' scenarios, with the true labels"
    )
    simulate.add_argument("scenario", metavar="SCENARIO", help="such as fisan_univariate; a wrong name lists them all")
    simulate.add_argument("--out", type=Path, metavar="FILE", required=True, help="the CSV file to write")
    simulate.add_argument("--seed", type=int, default=0, help="default: 0")
    _add_set(simulate, "set one of the scenario's options, such as rows_per_group=50")
    simulate.add_argument("--force", action="store_true", help="overwrite FILE")

    prior = command("prior", commands.prior, "say what a config's prior implies; it needs no [data]")
    prior.add_argument("config", type=Path, metavar="CONFIG.toml")
    _add_set(prior, "override a config key")
    prior.add_argument("--json", action="store_true", help="print JSON")
    prior.add_argument("--sizes", type=int, nargs="+", metavar="N", help="the groups' sizes, in place of the data")
    prior.add_argument("--units", type=int, metavar="N", help="the number of units, in place of the data")
    prior.add_argument("--slices", type=int, metavar="N", help="the number of views or times, in place of the data")
    prior.add_argument("--solve", metavar="KEY", help="find the value of this key, such as concentration, for ...")
    prior.add_argument("--clusters", type=float, metavar="K", help="... this expected number of clusters")
    return parser


def _add_set(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--set", action="append", default=[], dest="overrides", metavar="KEY=VALUE", help=purpose)


def _add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_false", dest="report", help="do not write report.html")
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")
