"""Validated settings. One dataclass serves as a Python constructor and as a table of the config."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, ClassVar, Self, TypeVar, Union, cast, get_args, get_origin

from torchpart.errors import InputError, unknown

Check = Callable[[str, Any], Any]
"""Takes a key and its value; returns the value as plain Python data, or raises an error that starts with the key."""


def setting(check: Check, default: Any = None) -> Any:
    """A dataclass field that `check` validates. A default of None is left for the data to decide."""
    return field(default=default, metadata={"check": check})


def required(check: Check) -> Any:
    return setting(check, MISSING)


@dataclass(frozen=True)
class Settings:
    """Base of everything that a config can describe."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if value is None and spec.default is not MISSING:
                value = spec.default
            else:
                value = (spec.metadata.get("check") or _by_annotation(type(self), spec.name))(spec.name, value)
            object.__setattr__(self, spec.name, value)

    @classmethod
    def from_table(cls, table: Any, section: str = "") -> Self:
        """Build from a config table; errors name the key in full, under `section`."""
        prefix = f"{section}." if section else ""
        specs = {spec.name: spec for spec in fields(cls)}
        try:
            for key in mapping("", table):
                if key not in specs:
                    raise InputError(f"{key}: {unknown('key', key, specs)}")
            for key, spec in specs.items():
                if spec.default is MISSING and spec.default_factory is MISSING and key not in table:
                    raise InputError(f"{key} is required.")
            return cls(**table)
        except InputError as error:
            raise InputError(f"{prefix if isinstance(table, Mapping) else section}{error}") from None

    @classmethod
    def keys_among(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of a table that are settings of this class."""
        return {spec.name: table[spec.name] for spec in fields(cls) if spec.name in table}

    def to_table(self) -> dict[str, Any]:
        return _as_table({spec.name: getattr(self, spec.name) for spec in fields(self)})

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which the settings that were left out take these values."""
        return replace(self, **{key: value for key, value in defaults.items() if getattr(self, key) is None})


def _as_table(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_table(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list):
        return [_as_table(entry) for entry in value]
    return value.to_table() if isinstance(value, Settings) else value


@dataclass(frozen=True)
class Named(Settings):
    """Settings that a config picks by `name`, such as a model or a kernel."""

    name: ClassVar[str]
    config_section: ClassVar[str]
    """What kind of thing it is, as a config calls it."""

    def __init_subclass__(cls) -> None:
        """A subclass does not inherit a name, or a saved run would open as its parent."""
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def to_table(self) -> dict[str, Any]:
        return {"name": self.name, **super().to_table()}


N = TypeVar("N", bound=Named)


def pick(registry: Mapping[str, type[N]], table: Any, section: str, default: str | None = None) -> N:
    """Build the entry of `registry` that the table's `name` asks for."""
    rest = dict(mapping(section, table))
    name = rest.pop("name", default)
    if name is None:
        raise InputError(f"{section}.name is required. The choices are: {', '.join(registry)}.")
    return registry[one_of(*registry)(f"{section}.name", name)].from_table(rest, section)


def _by_annotation(owner: type, name: str) -> Check:
    """The check of an ordinary dataclass field. Its value must be of its type, and one that a config can hold."""
    declaring = next(cls for cls in owner.__mro__ if name in vars(cls).get("__annotations__", {}))
    hint = inspect.get_annotations(declaring, eval_str=True)[name]
    kinds = set(get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]) - {NoneType}
    tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Settings)]
    simple: dict[Any, Check] = {float: number, int: _whole_number, bool: flag, str: text}
    others = kinds - set(tables)

    def check(key: str, value: Any) -> Any:
        if tables and (not others or isinstance(value, (Mapping, *tables))):
            if not isinstance(value, (Mapping, *tables)):
                keys = ", ".join(spec.name for spec in fields(tables[0]))
                raise InputError(f"{key} must be a {tables[0].__name__}, or a table {{ {keys} }}, not {value!r}.")
            return value if isinstance(value, tuple(tables)) else tables[0].from_table(value, key)
        return (simple.get(next(iter(others)), _storable) if len(others) == 1 else _storable)(key, value)

    return check


def _whole_number(key: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{key} must be a whole number, not {value!r}.")
    return int(value)


def _storable(key: str, value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, list | tuple):
        return [_storable(key, entry) for entry in value]
    if isinstance(value, Mapping):
        return {text(f"a key of {key}", name): _storable(f"{key}.{name}", entry) for name, entry in value.items()}
    if not isinstance(value, str | int | float):
        raise InputError(
            f"{key} must be a number, text, or a list or table of those, so that it can be saved: {value!r} is not."
        )
    return value


def mapping(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of keys and values, not {value!r}.")
    return value


def number(key: str, value: Any) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not -1e300 <= cast(float, value) <= 1e300:
        raise InputError(f"{key} must be a finite number, not {value!r}.")
    return float(value)


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key} must be greater than 0, not {value!r}.")
    return float(value)


def non_negative(key: str, value: Any) -> float:
    if number(key, value) < 0:
        raise InputError(f"{key} must be at least 0, not {value!r}.")
    return float(value)


def integer(least: int, most: float = math.inf) -> Check:
    def check(key: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
            bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"{key} must be a whole number {bounds}, not {value!r}.")
        return int(value)

    return check


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false (lower case in a config), not {value!r}.")
    return value


def text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be text, not {value!r}.")
    return value


def one_of(*options: str) -> Check:
    def check(key: str, value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{key}: {unknown('value', value, options)}")
        return value

    return check


def names(key: str, value: Any) -> list[str]:
    """A list of distinct names; one name stands for a list of it."""
    listed = [value] if isinstance(value, str) else _plain(value)
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f"{key} must be a list of one or more names, not {value!r}.")
    for index, name in enumerate(listed):
        if text(f"{key}[{index}]", name) in listed[:index]:
            raise InputError(f"{key} lists {name!r} twice.")
    return list(listed)


def array_of(check: Check) -> Check:
    """A number, or nested lists, an array or a tensor of numbers, that each pass `check`."""

    def check_all(key: str, value: Any) -> Any:
        value = _plain(value)
        return [check_all(key, entry) for entry in value] if isinstance(value, list | tuple) else check(key, value)

    return check_all


def table_of(kind: type[Settings]) -> Check:
    return lambda key, value: value if isinstance(value, kind) else kind.from_table(value, key)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


@dataclass(frozen=True)
class Gamma(Settings):
    """A Gamma prior, with mean `shape / rate`, on a positive hyperparameter.

    Example:
        ```python
        tp.HDP(concentration=tp.Gamma(2, 1))
        ```
    """

    shape: float = required(positive)
    rate: float = required(positive)


@dataclass(frozen=True)
class Beta(Settings):
    """A Beta prior, with mean `a / (a + b)`, on a probability."""

    a: float = required(positive)
    b: float = required(positive)


@dataclass(frozen=True)
class BetaNegativeBinomial(Settings):
    """A prior on a number of components K. K - 1 is the failures before success number `size`, whose chance is
    Beta(`a`, `b`).
    """

    size: float = required(positive)
    a: float = required(positive)
    b: float = required(positive)

    def log_pmf(self, numbers: Any) -> Any:
        from scipy.special import betaln, gammaln

        ways = gammaln(self.size + numbers - 1) - gammaln(self.size) - gammaln(numbers)
        return ways + betaln(self.size + self.a, numbers - 1 + self.b) - betaln(self.a, self.b)


def probability(key: str, value: Any) -> float:
    if not 0 <= number(key, value) <= 1:
        raise InputError(f"{key} must be from 0 to 1, not {value!r}.")
    return float(value)


def probability_or_beta(key: str, value: Any) -> float | Beta:
    if isinstance(value, Mapping | Beta):
        return table_of(Beta)(key, value)
    if not 0 <= number(key, value) <= 1:
        raise InputError(f"{key} must be from 0 to 1, or a Beta prior {{ a, b }}, not {value!r}.")
    return float(value)


def positive_or_gamma(key: str, value: Any) -> float | Gamma:
    if isinstance(value, Mapping):
        return Gamma.from_table(value, key)
    return value if isinstance(value, Gamma) else positive(key, value)


def fixed_positive(key: str, value: Any) -> float:
    if isinstance(value, Mapping | Gamma):
        raise InputError(f"{key} must be a fixed number in this model: it cannot have a prior.")
    return positive(key, value)
