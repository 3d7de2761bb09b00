"""The command line. Heavy imports wait until a command needs them, so that `--help` answers at once."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from importlib.util import module_from_spec, spec_from_file_location
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torchpart as tp
from torchpart.errors import InputError, ProcessLost, Terminated, TorchpartWarning

if TYPE_CHECKING:
    from torchpart.config import Config

OBJECTS_BETWEEN_COLLECTIONS = 50_000
_MODEL_FOR_ROLES: list[tuple[set[str], str]] = [
    ({"time"}, "trpm"),
    ({"views"}, "thdp"),
    ({"group", "unit"}, "hmfm"),
    ({"group", "covariates"}, "hmfm"),
    ({"group"}, "fisan"),
    (set(), "mfm"),
]
"""A table without a model gets the first whose columns it names."""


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
            warnings.simplefilter("ignore", TorchpartWarning)  # `_show` prints them in plain words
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
    with redirect_stdout(sys.stdout if _leads() else io.StringIO()):
        yield
    leave_processes()


def _leads() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK") == "0"


def _parser() -> argparse.ArgumentParser:
    purpose = "Bayesian clustering of grouped, multi-view and temporal data."
    parser = argparse.ArgumentParser(prog="torchpart", description=purpose, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchpart {tp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(run=run)
        purpose = "run this Python file first, so that it can register models and kernels of your own"
        added.add_argument("--plugin", type=Path, action="append", default=[], metavar="FILE.py", help=purpose)
        return added

    def on_a_run(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        added = command(name, run, purpose)
        added.add_argument("folder", type=Path, metavar="DIR")
        return added

    fit = command("fit", _fit, "fit a model, as a config describes it or straight from a table")
    fit.add_argument("source", type=Path, metavar="CONFIG.toml|TABLE")
    fit.add_argument("--model", metavar="NAME", help="the model, such as fisan (default: chosen from the next three)")
    fit.add_argument("--group", metavar="COLUMN", help="the column of the groups' ids")
    fit.add_argument("--unit", metavar="COLUMN", help="the column of the units' ids")
    fit.add_argument("--time", metavar="COLUMN", help="the column of the times")
    fit.add_argument("--values", metavar="A,B", help="the columns to cluster (default: all other columns of numbers)")
    fit.add_argument("--covariates", metavar="A,B", help="the columns that the values are modelled given")

    demo = command("demo", _demo, "simulate data, fit a model and compare the result with the truth")
    demo.add_argument("model", nargs="?", default="fisan", metavar="MODEL", help="default: fisan")

    for fitting in (fit, demo):
        _add_set(fitting, "override a config key, such as inference.seed=1; VALUE is TOML, or else a string")
        fitting.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: a new one in runs/)")
        fitting.add_argument("--force", action="store_true", help="replace a run that is already in DIR")
        _add_quiet(fitting)

    resume = on_a_run("resume", _resume, "finish an interrupted run, or extend a finished one")
    resume.add_argument("--draws", type=int, metavar="N", help="the draws that each chain should have in the end")
    resume.add_argument("--device", help="go on there, such as cpu, and not on the run's own device")
    _add_quiet(resume)

    on_a_run("summary", _summary, "print the summary of a saved run")

    on_a_run("report", _report, "write a saved run's report.html again")

    on_a_run("check", _check, "say whether tables drawn from a saved run are like its own")
    sensitivity = on_a_run("sensitivity", _sensitivity, "fit a saved run again under other priors, and compare")
    sensitivity.add_argument("--quiet", action="store_true", help="show no progress bar")

    predict = on_a_run(
        "predict", _predict, "give new rows, groups or units their clusters' probabilities and densities"
    )
    predict.add_argument("table", type=Path, metavar="TABLE")
    predict.add_argument("--partition", metavar="NAME", help="such as groups (default: observations, or units)")
    _add_set(predict, "say how to read TABLE, such as data.decimal=,")
    predict.add_argument("--out", type=Path, metavar="FILE", help="the CSV file to write (default: standard output)")
    predict.add_argument("--force", action="store_true", help="overwrite FILE")

    simulate = command("simulate", _simulate, "write a table from one of the papers' scenarios, with the true labels")
    simulate.add_argument("scenario", metavar="SCENARIO", help="such as fisan_univariate; a wrong name lists them all")
    simulate.add_argument("--out", type=Path, metavar="FILE", required=True, help="the CSV file to write")
    simulate.add_argument("--seed", type=int, default=0, help="default: 0")
    _add_set(simulate, "set one of the scenario's options, such as rows_per_group=50")
    simulate.add_argument("--force", action="store_true", help="overwrite FILE")

    prior = command("prior", _prior, "say what a config's prior implies; it needs no [data]")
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


def _fit(arguments: argparse.Namespace) -> None:
    import json

    from torchpart.config import build, override, read_config
    from torchpart.settings import mapping

    flags = {f"data.{role}": getattr(arguments, role) for role in ("group", "unit", "time")}
    flags["model.name"] = arguments.model
    for role in ("values", "covariates"):
        if listed := getattr(arguments, role):
            flags[f"data.{role}"] = [name.strip() for name in listed.split(",")]
    overrides = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value]
    overrides += arguments.overrides
    if arguments.source.suffix.lower() == ".toml":
        config = read_config(arguments.source, overrides)
    else:
        typed = override({}, overrides)
        if "name" not in mapping("model", typed.get("model", {})):
            given = mapping("data", typed.get("data", {})).keys()
            name = next(model for roles, model in _MODEL_FOR_ROLES if roles <= given)
            print(f"No model was named, so this is a fit of {name}. For another, use --model.", flush=True)
            overrides.append(f"model.name={name}")
        config = build({"data": {"path": str(arguments.source)}}, overrides, Path())
    _run(config, arguments, arguments.source.stem)


def _demo(arguments: argparse.Namespace) -> None:
    from torchpart.config import build, override
    from torchpart.data.scenarios import SCENARIOS
    from torchpart.models.bound import bound_type
    from torchpart.registry import REGISTERED
    from torchpart.settings import one_of, pick

    model = REGISTERED["model"][one_of(*REGISTERED["model"])("model", arguments.model)]
    table: dict[str, Any] = {
        "data": {"simulate": bound_type(model).demo},
        "model": {"name": model.name},
        "inference": {"seed": 1},
    }
    table = override(table, [*bound_type(model).demo_settings, *arguments.overrides])
    result = _run(build(table, [], Path()), arguments, f"demo-{model.name}")
    scenario = pick(SCENARIOS, table["data"]["simulate"], "data.simulate")
    print(f"Adjusted Rand index against the truth of the scenario {scenario.name} (1 is a perfect match):")
    for name, truth in scenario.truth(scenario.table()).items():
        if name in result.summary()["clusters"]:
            items = result.labels(name).shape[-1]
            by_slice = (labels.to_numpy().reshape(-1, items) for labels in (truth, result.partition(name)["cluster"]))
            print(f"  {name}: {fmean(map(tp.adjusted_rand_index, *by_slice)):.3f}")


def _run(config: "Config", arguments: argparse.Namespace, name: str) -> "tp.Fit":
    with nullcontext(arguments.out) if arguments.out or not _leads() else _new_folder(name) as out:
        how = _how(arguments) | config.inference
        result = tp.fit(config.model, config.data, out=out, force=arguments.force, **how)
    _show(result)
    if out is not None:
        print(f"Saved to {out}" + f"; open {out / 'report.html'}" * arguments.report)
    return result


@contextmanager
def _new_folder(name: str) -> Iterator[Path]:
    """Making it reserves it, so fits that start together get one each."""
    from torchpart.storage.claim import remove_if_empty
    from torchpart.storage.folder import writing

    with writing(Path("runs")):
        for number in count(1):
            with suppress(FileExistsError):
                (path := Path("runs", f"{name}-{number}" if number > 1 else name)).mkdir(parents=True)
                break
    try:
        yield path
    finally:
        remove_if_empty(path)
        remove_if_empty(path.parent)


def _resume(arguments: argparse.Namespace) -> None:
    _show(tp.resume(arguments.folder, arguments.draws, device=arguments.device, **_how(arguments)))


def _how(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"progress": not arguments.quiet, "report": arguments.report, "distributed": True}


def _summary(arguments: argparse.Namespace) -> None:
    _show(tp.load(arguments.folder))


def _show(result: "tp.Fit") -> None:
    summary = result.summary()
    print(summary, flush=True)
    for message in summary["warnings"] * _leads():
        print(f"warning: {message}", file=sys.stderr)


def _report(arguments: argparse.Namespace) -> None:
    tp.load(arguments.folder).report(page := arguments.folder / "report.html")
    print(f"Wrote {page}")


def _check(arguments: argparse.Namespace) -> None:
    from torchpart.results.predictive_checks import in_words

    table = tp.load(arguments.folder).predictive_check()
    print(table.to_string(index=False, float_format="{:.4g}".format), *in_words(table), sep="\n")


def _sensitivity(arguments: argparse.Namespace) -> None:
    with _showing_warnings():
        table = tp.sensitivity(tp.load(arguments.folder), progress=not arguments.quiet)
    print(table.to_string(index=False, float_format="{:.3g}".format))


@contextmanager
def _showing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", TorchpartWarning)
        yield
    for note in notes:
        print(f"warning: {note.message}", file=sys.stderr)


def _predict(arguments: argparse.Namespace) -> None:
    from torchpart.config import override
    from torchpart.settings import mapping

    keys = override({}, arguments.overrides)
    reading = {**mapping("data", keys.pop("data", {})), **keys}
    with _showing_warnings():
        table = tp.load(arguments.folder).predict(arguments.table, arguments.partition, **reading)
    _write(table, arguments)


def _simulate(arguments: argparse.Namespace) -> None:
    from torchpart.config import override

    _write(tp.simulate(arguments.scenario, **override({"seed": arguments.seed}, arguments.overrides)), arguments)


def _prior(arguments: argparse.Namespace) -> None:
    import json

    from torchpart.config import read_prior

    if (arguments.solve is None) != (arguments.clusters is None):
        raise InputError("--solve and --clusters go together.")
    shape = {key: value for key in ("sizes", "units", "slices") if (value := getattr(arguments, key)) is not None}
    prior = tp.Prior(*read_prior(arguments.config, arguments.overrides, with_data=not shape), **shape)
    found = {arguments.solve: prior.solve(arguments.solve, arguments.clusters)} if arguments.solve else prior.summary()
    print(json.dumps(found, indent=2) if arguments.json else "\n".join(_outline(found)))


def _outline(figures: dict[str, Any]) -> Iterator[str]:
    for key, value in figures.items():
        if isinstance(value, dict):
            yield from (f"{key}:", *(f"  {line}" for line in _outline(value)))
        else:
            listed = value if isinstance(value, list) else [value]
            texts = [f"{entry:.4g}" if isinstance(entry, float) else str(entry) for entry in listed]
            yield f"{key}: {', '.join(texts[:12] + ['...'] * (len(texts) > 12))}"


def _write(table: Any, arguments: argparse.Namespace) -> None:
    from torchpart.data.archive import replacing
    from torchpart.storage.folder import write_csv

    if arguments.out is None:
        return write_csv(table, sys.stdout)
    if arguments.out.exists() and not arguments.force:
        raise InputError(f"{arguments.out} already exists. Choose another file, or use --force.")
    try:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(arguments.out) as file:
            write_csv(table, file)
    except OSError as error:
        raise InputError(f"cannot write {arguments.out}: {error.strerror or error}.") from None
    print(f"Wrote {len(table):,} rows to {arguments.out}")
