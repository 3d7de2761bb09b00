"""What every kind of data offers to the models and to storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from torchpart.data.archive import read_frame
from torchpart.data.columns import Variables
from torchpart.data.table import read_table
from torchpart.errors import InputError
from torchpart.settings import Settings, flag, names, setting, text


def _id_list(key: str, value: Any) -> list[str]:
    if isinstance(value, str) or not hasattr(value, "__len__"):
        raise InputError(f"{key} must be a list of ids, not {value!r}.")
    return [str(entry) for entry in (value.tolist() if hasattr(value, "tolist") else value)]


@dataclass(frozen=True, kw_only=True)
class Roles(Settings):
    """What each column of a table is for: the config's `[data]` keys, but for where the table comes from."""

    values: list[str] | None = setting(names)
    group: str | None = setting(text)
    group_order: list[str] | None = setting(_id_list)
    unit: str | None = setting(text)
    covariates: list[str] | None = setting(names)
    standardize: bool = setting(flag, False)

    def id_columns(self) -> list[str]:
        return [name for name in (self.group, self.unit) if name is not None]


class Data(ABC):
    """A checked table. `_frame` and `_roles` are all that is needed to build it again."""

    _frame: pd.DataFrame
    _roles: Roles
    _variables: Variables
    _source: Path | None = None

    @abstractmethod
    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None: ...

    @abstractmethod
    def _describe(self) -> str:
        """The data's size and columns, in a few words."""

    @abstractmethod
    def _group_table(self) -> pd.DataFrame:
        """One row for each set of rows that has a density of its own, with its id as the user gave it."""

    @classmethod
    def _from_file(cls, path: Path, roles: Roles, categorical: bool = False) -> Self:
        """Read a delimited file, or a run's own `data.npz`. With `categorical`, the values are read as categories."""
        if path.suffix == ".npz":
            frame = read_frame(path)
        else:
            categories = (roles.values or []) if categorical else []
            frame = read_table(path, [*roles.id_columns(), *categories])
            frame = frame.astype({name: "category" for name in categories if name in frame})
        try:
            data = cls(frame, roles)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        data._source = None if path.suffix == ".npz" else path.resolve()
        return data

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()})"
