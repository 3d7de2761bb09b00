"""What each command does. Heavy imports wait until one needs them, so that `--help` answers at once."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torchpart as tp
from torchpart.errors import InputError, TorchpartWarning

if TYPE_CHECKING:
    from torchpart.config import Config

_MODEL_FOR_ROLES: list[tuple[set[str], str]] = [
    ({"time"}, "trpm"),
    ({"views"}, "thdp"),
    ({"group", "unit"}, "hmfm"),
    ({"group", "covariates"}, "hmfm"),
    ({"group"}, "fisan"),
    (set(), "mfm"),
]
"""A table without a model gets the first whose columns it names."""


def leads() -> bool:
    """Whether this process shows the results. Under torchrun, only the first does."""
    return int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK") == "0"


def fit(arguments: argparse.Namespace) -> None:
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


def demo(arguments: argparse.Namespace) -> None:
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
    with nullcontext(arguments.out) if arguments.out or not leads() else _new_folder(name) as out:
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


def resume(arguments: argparse.Namespace) -> None:
    _show(tp.resume(arguments.folder, arguments.draws, device=arguments.device, **_how(arguments)))


def _how(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"progress": not arguments.quiet, "report": arguments.report, "distributed": True}


def summary(arguments: argparse.Namespace) -> None:
    _show(tp.load(arguments.folder))


def _show(result: "tp.Fit") -> None:
    summary = result.summary()
    print(summary, flush=True)
    for message in summary["warnings"] * leads():
        print(f"warning: {message}", file=sys.stderr)


def report(arguments: argparse.Namespace) -> None:
    tp.load(arguments.folder).report(page := arguments.folder / "report.html")
    print(f"Wrote {page}")


def check(arguments: argparse.Namespace) -> None:
    from torchpart.results.predictive_checks import in_words

    table = tp.load(arguments.folder).predictive_check()
    print(table.to_string(index=False, float_format="{:.4g}".format), *in_words(table), sep="\n")


def sensitivity(arguments: argparse.Namespace) -> None:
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


def predict(arguments: argparse.Namespace) -> None:
    from torchpart.config import override
    from torchpart.settings import mapping

    keys = override({}, arguments.overrides)
    reading = {**mapping("data", keys.pop("data", {})), **keys}
    with _showing_warnings():
        table = tp.load(arguments.folder).predict(arguments.table, arguments.partition, **reading)
    _write(table, arguments)


def simulate(arguments: argparse.Namespace) -> None:
    from torchpart.config import override

    _write(tp.simulate(arguments.scenario, **override({"seed": arguments.seed}, arguments.overrides)), arguments)


def prior(arguments: argparse.Namespace) -> None:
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
