"""TOML configs: reading them, overriding their keys, and building what they describe."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchpart.data.base import Data, Roles
from torchpart.data.scenarios import SCENARIOS
from torchpart.data.scenarios.base import Scenario
from torchpart.data.tables.reading import Reading
from torchpart.errors import InputError, unknown
from torchpart.inference.options import Options
from torchpart.models.base import Model
from torchpart.models.bound import bind, bound_type
from torchpart.ops.placement import without_default_device
from torchpart.registry import from_table
from torchpart.settings import mapping, pick, setting, text

_SECTIONS = ("data", "model", "inference")


@dataclass(frozen=True)
class Config:
    """A checked config, ready for `fit(config.model, config.data, **config.inference)`."""

    model: Model
    data: Data
    inference: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class _DataSection(Roles, Reading):
    path: str | None = setting(text)
    simulate: Scenario | None = setting(lambda key, value: pick(SCENARIOS, value, key))


@without_default_device()
def read_config(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read and check a config, and the data that it names.

    Args:
        path: A TOML file.
        overrides: Each is `KEY=VALUE`, as for the command line's `--set`.

    Returns:
        What to pass to `fit`.

    Example:
        ```python
        fit.save("runs/again")
        config = tp.read_config("runs/again/config.toml", ["inference.seed=2"])
        tp.fit(config.model, config.data, **config.inference)
        ```
    """
    return build(_read_toml(Path(path)), overrides, Path(path).parent)


def read_prior(path: Path, overrides: Iterable[str], with_data: bool) -> tuple[Model, Data | None]:
    """The model, and the data if the config has any and they are wanted."""
    table = override(written := _read_toml(path), overrides := list(overrides))
    if with_data and {"path", "simulate"} & mapping("data", table.get("data", {})).keys():
        config = build(written, overrides, path.parent)
        return config.model, config.data
    return _model(table), None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _model(table: dict[str, Any]) -> Model:
    for section in table:
        if section not in _SECTIONS:
            raise unknown("section", section, _SECTIONS)
    return from_table("model", table.get("model", {}), "model")


def build(table: dict[str, Any], overrides: Iterable[str], base: Path) -> Config:
    """`data.path` is relative to `base`. One in `overrides` was typed in a shell, so it is first looked for there."""
    typed = override({}, overrides := list(overrides))
    table = override(table, overrides)
    model = _model(table)
    inference = table.get("inference", {})
    Options.from_table(inference, "inference")
    if "start" in inference and "start" not in typed.get("inference", {}):
        inference = {**inference, "start": str(base / Path(inference["start"]).expanduser())}
    keys = dict(mapping("data", table.get("data", {})))
    if "path" in typed.get("data", {}):
        keys.pop("simulate", None)
        base = base if (base / str(keys["path"])).exists() and not Path(str(keys["path"])).exists() else Path()
    return Config(model, bind(model, _data(keys, model, base)).data, inference)


def _data(keys: dict[str, Any], model: Model, base: Path) -> Data:
    section = _DataSection.from_table(keys, "data")
    roles = Roles.keys_among(keys)
    reading = Reading(**Reading.keys_among(keys))
    if section.simulate is not None and section.path is None:
        simulated = Roles(**{**section.simulate.roles(), **roles})
        return bound_type(model).data_class(simulated)(section.simulate.table(), simulated)
    if section.path is None or section.simulate is not None:
        raise InputError("[data] needs either path, the table to read, or simulate, but not both.")
    path = base / Path(section.path).expanduser()
    kind = bound_type(model)
    return kind.data_class(section).read_file(path, Roles(**roles), reading, kind.category_columns(model, section))


def override(table: Mapping[str, Any], assignments: Iterable[str]) -> dict[str, Any]:
    """A copy of `table` with each `a.b.c=VALUE` applied. VALUE is TOML, or else a string."""
    result = dict(table)
    for assignment in assignments:
        key, equals, written = (part.strip() for part in assignment.partition("="))
        *parents, last = key.split(".")
        if not equals or not all([*parents, last]):
            raise InputError(f"--set needs KEY=VALUE, such as inference.seed=1, not {assignment!r}.")
        node = result
        for parent in parents:
            child = node.get(parent)
            node[parent] = node = dict(child) if isinstance(child, Mapping) else {}
        try:
            node[last] = tomllib.loads(f"value = {written}")["value"]
        except tomllib.TOMLDecodeError:
            node[last] = written
    return result
