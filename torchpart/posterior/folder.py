"""A run's folder. `data.npz` and `arrays.npz` hold the whole run; the other files are views of them for people."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
import torch

from torchpart import __version__
from torchpart.data.archive import read_archive, read_frame, replacing, write_archive, write_frame
from torchpart.data.base import Data, Roles
from torchpart.errors import InputError
from torchpart.models import MODELS
from torchpart.models.base import Model
from torchpart.posterior.record import Record
from torchpart.settings import pick

CONFIG, DATA, ARRAYS, SUMMARY = "config.toml", "data.npz", "arrays.npz", "summary.json"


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
        raise InputError(f"{path} already holds {held}. Choose another folder, or use --force (force=True in Python).")


def _run_files(path: Path) -> list[Path]:
    """Every file that a run of any model may write, with the one that marks a whole run first."""
    tables = dict.fromkeys(name for model in MODELS.values() for name in model._result_files)
    return [path / name for name in (SUMMARY, ARRAYS, CONFIG, DATA, *(f"{table}.csv" for table in tables))]


def write(
    path: Path, model: Model, data: Data, record: Record, tables: Mapping[str, pd.DataFrame], summary: Mapping[str, Any]
) -> None:
    """Replace whatever run the folder held."""
    with _writing(path):
        path.mkdir(parents=True, exist_ok=True)
        if (path / DATA).exists():
            for old in _run_files(path):
                old.unlink(missing_ok=True)
        write_frame(path / DATA, data._frame)
        config = {
            "data": {"path": str(data._source or DATA), **data._roles._to_table()},
            "model": model._to_table(),
            "inference": record.inference,
        }
        _write_text(path / CONFIG, tomli_w.dumps(config))
        header = {"torchpart": __version__, "config": config, "facts": record.facts}
        write_archive(path / ARRAYS, header, {name: array.numpy() for name, array in record.arrays.items()})
        for name, table in tables.items():
            with replacing(path / f"{name}.csv") as file:
                table.to_csv(file, index=False, lineterminator="\n")
        _write_text(path / SUMMARY, json.dumps(summary, indent=2, allow_nan=False) + "\n")


def read(path: Path) -> tuple[Model, Data, Record]:
    if not (path / ARRAYS).is_file():
        raise InputError(f"{path} does not hold a finished run: it has no {ARRAYS}.")
    header, arrays = read_archive(path / ARRAYS)
    config = header["config"]
    model = pick(MODELS, config["model"], "model")
    source = config["data"].pop("path")
    data = model._data_type(read_frame(path / DATA), Roles._from_table(config["data"], "data"))
    data._source = None if source == DATA else Path(source)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return model, data, Record(config["inference"], header["facts"], tensors)


def _write_text(path: Path, content: str) -> None:
    with replacing(path) as file:
        file.write(content.encode())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the run to {path}: {error.strerror or error}.") from None
