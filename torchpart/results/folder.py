"""A run's folder. `data.npz` and `arrays.npz` hold the whole run; the other files are views of them for people."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
import torch

from torchpart import __version__
from torchpart.data.archive import read_archive, read_frame, replacing, write_archive, write_frame
from torchpart.data.base import Data, Roles
from torchpart.data.tables.output import write_csv
from torchpart.data.tables.reading import Reading
from torchpart.errors import InputError
from torchpart.models import MODELS
from torchpart.models.base import Model
from torchpart.registry import check_names, from_table
from torchpart.results.record import Record

CONFIG, DATA, ARRAYS, SUMMARY, REPORT = "config.toml", "data.npz", "arrays.npz", "summary.json", "report.html"
POSITION = "checkpoint/position.npz"


def check_free(path: Path, force: bool, source: Path | None) -> None:
    """Refuse a folder in which saving would fail or would overwrite something."""
    nearest = next(parent for parent in (path.absolute(), *path.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write the run to {path}: {nearest} is not a folder that can be written to.")
    present = [file for file in _run_files(path) if file.exists()]
    if source is not None and source in [file.resolve() for file in present]:
        raise InputError(f"a run in {path} would overwrite the data file {source.name}. Choose another folder.")
    if present and not force:
        held = "a run" if (path / DATA).exists() else f"{present[0].name}, which the run would overwrite"
        held = "an unfinished run, which resume can finish" if (path / POSITION).exists() else held
        raise InputError(f"{path} already holds {held}. Choose another folder, or use --force (force=True in Python).")


def _run_files(path: Path) -> list[Path]:
    """Every file that a run of any model may write, with the one that marks a whole run first."""
    tables = dict.fromkeys(name for model in MODELS.values() for name in model._result_files)
    return [path / name for name in (SUMMARY, ARRAYS, CONFIG, DATA, REPORT, *(f"{table}.csv" for table in tables))]


def config(model: Model, data: Data, inference: dict[str, Any]) -> dict[str, Any]:
    check_names(model, *(kernel for kernel, _ in (*model._kernels(data), *model._kernel_parts(data))))
    return {
        "data": {"path": DATA, **data._as_given._roles._to_table(), **data._reading._to_table()},
        "model": model._to_table(),
        "inference": inference,
    }


def begin(path: Path, data: Data, config: dict[str, Any]) -> None:
    """Remove whatever run the folder held, and write what is known before the new one starts."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        if (path / DATA).exists():
            _remove_checkpoint(path)
            for old in _run_files(path):
                old.unlink(missing_ok=True)
        write_frame(path / DATA, data._as_given._stored())
        write_text(path / CONFIG, tomli_w.dumps(config))


def finish(
    path: Path, config: dict[str, Any], record: Record, tables: Mapping[str, pd.DataFrame], summary: Mapping[str, Any]
) -> None:
    """Write the results. The checkpoint goes last, so that `resume` mends a folder that was left half done."""
    with writing(path):
        (path / REPORT).unlink(missing_ok=True)
        write_record(path / ARRAYS, config, record)
        write_text(path / CONFIG, tomli_w.dumps(config))
        for name, table in tables.items():
            with replacing(path / f"{name}.csv") as file:
                write_csv(table, file)
        write_text(path / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")
        _remove_checkpoint(path)


def write_record(file: Path, config: dict[str, Any], record: Record) -> None:
    header = {"torchpart": __version__, "config": config, "facts": record.facts}
    write_archive(file, header, {name: array.numpy() for name, array in record.arrays.items()})


def read(path: Path) -> tuple[Model, Data, Record]:
    """A finished run."""
    if not (path / ARRAYS).is_file():
        advice = f" To finish it: torchpart resume {shlex.quote(str(path))}" if (path / POSITION).exists() else ""
        raise InputError(f"{path} does not hold a finished run: it has no {ARRAYS}.{advice}")
    config, record = _read_record(path / ARRAYS)
    return *_read_problem(path, config), record


def read_progress(path: Path) -> tuple[Model, Data, Record | None, Record | None]:
    """The finished run and the checkpoint, of which there is at least one."""
    found = {name: _read_record(path / name) for name in (ARRAYS, POSITION) if (path / name).is_file()}
    if not found:
        raise InputError(f"{path} holds no run and no checkpoint, so there is nothing to resume.")
    finished, interrupted = (found[name][1] if name in found else None for name in (ARRAYS, POSITION))
    return *_read_problem(path, next(iter(found.values()))[0]), finished, interrupted


def _read_record(file: Path) -> tuple[dict[str, Any], Record]:
    header, arrays = read_archive(file)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return header["config"], Record(header["config"]["inference"], header["facts"], tensors)


def _read_problem(path: Path, config: dict[str, Any]) -> tuple[Model, Data]:
    try:
        model = from_table("model", config["model"], "model")
    except InputError as error:
        raise InputError(f"cannot open the run in {path}: {error}") from None
    keys = config["data"]
    roles = Roles(**Roles._among(keys))
    data = model._data_class(roles)(read_frame(path / DATA), roles)
    data._reading = Reading(**Reading._among(keys))
    data = model._taken(data)
    return model, data


def _remove_checkpoint(path: Path) -> None:
    position = path / POSITION
    for file in (position, *position.parent.glob("draws-*.npz"), *position.parent.glob(".*.npz.partial")):
        file.unlink(missing_ok=True)
    with suppress(OSError):  # absent, or holding something that is not ours
        position.parent.rmdir()


def write_text(path: Path, content: str) -> None:
    with replacing(path) as file:
        file.write(content.encode())


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the run to {path}: {error.strerror or error}.") from None
