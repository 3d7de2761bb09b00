"""What every kind of data offers to the models and to storage."""

import os
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from torch import Tensor

from torchpart.data.archive import ROW_NUMBERS
from torchpart.data.columns import column, holds_words, is_missing, lacking, numeric_columns, places_among
from torchpart.data.frames import index_columns, with_index, with_levels, with_text_names, without_codes
from torchpart.data.given import Given
from torchpart.data.tables.files import read_file
from torchpart.data.tables.reading import ROW_NAMES, Reading, Wanted
from torchpart.data.times import step_setting
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing, unknown
from torchpart.settings import Settings, flag, mapping, names, one_of, setting, text

PathLike = str | os.PathLike[str]
Names = Sequence[str]


def _id_list(key: str, value: Any) -> list[str]:
    if isinstance(value, str) or not hasattr(value, "__len__"):
        raise InputError(f"{key} must be a list of ids, not {value!r}.")
    return [str(entry) for entry in (value.tolist() if hasattr(value, "tolist") else value)]


def _one_id(key: str, value: Any) -> str:
    if isinstance(value, float):
        raise InputError(
            f'{key} must be in quotes, as in {key} = "1.10", since the number {value} may be spelt otherwise.'
        )
    return str(value)


def _views(key: str, value: Any) -> dict[str, list[str]]:
    if not mapping(key, value):
        raise InputError(f"{key} must name at least one view.")
    return {str(view): names(f"{key}.{view}", view_columns) for view, view_columns in value.items()}


@dataclass(frozen=True, kw_only=True)
class Roles(Settings):
    """What each column of a table is for: the config's `[data]` keys, but for where the table comes from."""

    values: list[str] | None = setting(names)
    group: str | None = setting(text)
    group_order: list[str] | None = setting(_id_list)
    only: str | None = setting(_one_id)
    unit: str | None = setting(text)
    time: str | None = setting(text)
    covariates: list[str] | None = setting(names)
    exposure: str | None = setting(text)
    coordinates: list[str] | None = setting(names)
    views: dict[str, list[str]] | None = setting(_views)
    standardize: bool = setting(flag, False)
    missing: str | None = setting(one_of("keep", "drop"))
    missing_values: list[str] | None = setting(_id_list)
    date_format: str | None = setting(text)
    time_order: list[str] | None = setting(_id_list)
    time_step: float | str | None = setting(step_setting)

    @classmethod
    def of(cls, **roles: Any) -> "Roles":
        """From Python arguments. A frame's columns may be labelled by numbers; here they go by their text."""

        def listed(names: Any) -> list[str]:
            return [str(name) for name in ([names] if isinstance(names, str) or not np.iterable(names) else names)]

        for key, value in roles.items():
            if value is not None and key in ("group", "unit", "time", "exposure"):
                roles[key] = str(value)
            elif value is not None and key in ("values", "covariates", "coordinates"):
                roles[key] = listed(value)
            elif value is not None and key == "views":
                roles[key] = {view: listed(view_columns) for view, view_columns in mapping(key, value).items()}
        return cls(**roles)

    def id_columns(self) -> list[str]:
        return [name for name in (self.group, self.unit, self.time) if name is not None]

    def value_columns(self) -> list[str]:
        return self.values or [name for view_columns in (self.views or {}).values() for name in view_columns]

    def given_columns(self) -> list[str]:
        return [*(self.covariates or []), *([] if self.exposure is None else [self.exposure])]

    def other_columns(self) -> list[str]:
        return [*self.id_columns(), *self.given_columns(), *(self.coordinates or [])]


class Data(ABC):
    """A checked table. `_stored()` and `_roles` are all that is needed to build it again."""

    _role_keys: ClassVar[tuple[str, ...]]
    """The roles that it has a use for."""
    _frame: pd.DataFrame
    _roles: Roles
    _variables: Variables
    _source: Path | None = None
    _reading = Reading()
    _rows: np.ndarray
    """The numbers, from 1, of the table's rows that were kept."""
    _notes: tuple[str, ...] = ()
    """What was done to the table on the way in, in plain words."""
    _warnings: tuple[str, ...] = ()
    """Whatever about it casts doubt on a fit."""

    @abstractmethod
    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None: ...

    @abstractmethod
    def _describe(self) -> str:
        """The data's size and columns, in a few words."""

    @abstractmethod
    def _has_values(self, partition: str, slices: int) -> Tensor:
        """[slice, item]: whether any of the item's values is there."""

    @abstractmethod
    def _group_table(self) -> pd.DataFrame:
        """One row for each set of rows that has a density of its own, with its id as the user gave it."""

    @classmethod
    def _kind(cls) -> str:
        return cls.__name__

    @classmethod
    def _read(cls, path: PathLike, **options: Any) -> Self:
        """Of the `options`, those that are not roles are for the reader."""
        roles = Roles._among(options)
        reading = Reading._from_table({key: value for key, value in options.items() if key not in roles})
        return cls._from_file(Path(path), Roles.of(**roles), reading)

    @classmethod
    def _from_file(cls, path: Path, roles: Roles, reading: Reading, categories: Sequence[str] = ()) -> Self:
        """Read a table, or a run's own `data.npz`. The columns `categories` are read as such."""
        frame, notes = read_columns(path, roles, reading, categories)
        try:
            data = cls(frame, roles)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        data._source, data._reading = None if path.suffix == ".npz" else path.resolve(), reading
        data._notes = (*notes, *data._notes)
        return data

    def _checked(self, frame: Any, roles: Roles) -> pd.DataFrame:
        frame = with_levels(with_text_names(frame), [*roles.other_columns(), *roles.value_columns()])
        frame = without_codes(frame, roles.missing_values)
        for key in roles._to_table():
            if key not in (*self._role_keys, "standardize", "missing", "missing_values"):
                raise InputError(f"this model has no use for data.{key}. Leave it out, or choose a model that has.")
        self._rows = frame.pop(ROW_NUMBERS).to_numpy() if ROW_NUMBERS in frame else np.arange(1, len(frame) + 1)
        if not roles.value_columns() and len(frame):
            others = [str(column(frame, name).name) for name in roles.other_columns()]
            used = {*others, *numeric_columns(frame, others), "", ROW_NAMES, *index_columns(frame)}
            rest = [name for name in frame if name not in used]
            if unused := [name for name in rest if frame[name].astype(str)[:50].str.contains(r"\d").any()]:
                self._notes += (f"These columns were not taken as values: {listing(list(unused))}.",)
        if roles.only is not None:
            frame = self._one_group(frame, roles)
        if roles.missing == "drop" and len(frame):
            frame = self._without_gaps(frame, roles)
        if len(frame) < 2:
            raise InputError("the table is empty." if frame.empty else "the table has one row; it needs at least two.")
        return frame

    def _one_group(self, frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
        if roles.group is None:
            raise InputError("only needs `group`, the column that holds the groups' ids.")
        if not (in_group := places_among(column(frame, roles.group), [roles.only]) == 0).any():
            raise InputError(f"only: {unknown('group', roles.only, frame[roles.group].unique())}")
        for name in roles.value_columns():
            lacking(frame, name, is_id=False)  # a bad cell is named while the rows still have their places
        self._rows = self._rows[in_group]
        return frame[in_group].reset_index(drop=True)

    def _without_gaps(self, frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
        ids, values = roles.id_columns(), roles.value_columns() or numeric_columns(frame, roles.other_columns())
        gaps = np.any([lacking(frame, name, name in ids) for name in (*ids, *roles.given_columns(), *values)], 0)
        if gaps.all():
            raise InputError('every row has a missing value, so data.missing = "drop" leaves none.')
        if gaps.any():
            which = listing(self._rows[gaps].tolist())
            self._notes += (f"{gaps.sum():,} of {len(gaps):,} rows had missing values and were left out: {which}.",)
        self._rows = self._rows[~gaps]
        return frame[~gaps].reset_index(drop=True)

    @property
    def _category_columns(self) -> list[str]:
        return [
            name for name in self._roles.value_columns() if isinstance(self._frame[name].dtype, pd.CategoricalDtype)
        ]

    @property
    def _point_order(self) -> Any:
        """Equal for two data sets whose points come in the same order. Rows without ids are known by their values."""
        given = self._as_given
        if ids := given._roles.id_columns():
            return given is self, given._frame[ids].astype(str).to_dict("list"), given._roles.group_order
        return self._variables.values.nan_to_num().sort(1).values.numpy().tobytes()

    @property
    def _as_given(self) -> "Data":
        """Before any model took it in another form."""
        return self

    def _as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New rows, from the form that was given to the one that is fitted."""
        return frame

    def _by_item(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table about the items, with their ids as the results have them."""
        return frame

    def _stored(self) -> pd.DataFrame:
        whole = self._rows[-1] == len(self._rows)
        return self._frame if whole else self._frame.assign(**{ROW_NUMBERS: self._rows})

    def _keep(
        self, frame: pd.DataFrame, roles: Roles, others: list[str], values: list[str], pooled: bool = False
    ) -> None:
        """Check the `values`, and keep them and the `others`. `pooled` columns are one variable, end to end."""
        used = pd.Index([*others, *values])
        for name in used[used.duplicated()]:
            raise InputError(f"column {name!r} is named more than once among {', '.join(self._role_keys)}.")
        self._roles = roles
        words = [name for name in values if holds_words(column(frame, name))]
        if words and (words == values or not pooled):
            frame = frame.astype(dict.fromkeys(words, "category"))
            self._notes += (f"These columns of text were taken as categories: {listing(words)}.",)
        self._variables = (Variables.pooled if pooled else Variables.from_frame)(frame, values, roles.standardize)
        if names := roles.given_columns():
            of_rows = pd.DataFrame({name: column(frame, name) for name in names})
            of_rows = pd.concat([of_rows] * (len(values) if pooled else 1), ignore_index=True)
            given = Given(of_rows, roles.exposure, roles.covariates or [], self._variables.values)
            self._variables = replace(self._variables, given=given)
        parsed = self._variables.values.T.reshape(len(values), -1).numpy()
        kept = {name: column(frame, name).copy() for name in used}
        numeric = [not isinstance(kept[name].dtype, pd.CategoricalDtype) for name in values]
        kept |= {name: pd.Series(numbers) for name, numbers, keep in zip(values, parsed, numeric, strict=True) if keep}
        self._frame = pd.DataFrame(kept | {name: frame[name] for name in index_columns(frame)})
        self._question_categories()

    def _question_categories(self) -> None:
        """Say which may be misspelt, or may stand for a missing value."""
        for name, levels in self._variables.levels.items():
            for spellings in _spelt_alike(levels)[:1]:
                self._warnings += (
                    f"In column {name!r}, {listing(spellings)} were taken as different categories. If they are one, "
                    "spell them alike.",
                )
            if doubtful := [repr(level) for level in levels if is_missing(level)]:
                self._notes += (
                    f"In column {name!r}, {listing(doubtful)} was taken as a category. If it means that the value is "
                    "missing, list it in data.missing_values.",
                )

    def _row_keys(self) -> pd.DataFrame:
        """The columns by which results name each of the table's rows."""
        return pd.DataFrame({"row": self._rows})

    def _with_index(self, results: pd.DataFrame) -> pd.DataFrame:
        return with_index(results, self._row_keys(), self._frame) if index_columns(self._frame) else results

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built again from the table."""
        history = {name: getattr(self, name) for name in ("_source", "_reading", "_notes")}
        return type(self), (self._stored(), self._roles), history

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe()})"


def read_columns(
    path: Path, roles: Roles, reading: Reading, categories: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """A file's table, read with these roles in mind, and notes on how."""
    values = roles.value_columns()
    wanted = Wanted([*roles.other_columns(), *values], [*roles.id_columns(), *categories], others_too=not values)
    frame = read_file(path, reading, wanted)
    return frame.astype({name: "category" for name in categories if name in frame}), wanted.notes


def _spelt_alike(levels: list[Any]) -> list[list[str]]:
    """The sets of categories that differ only in case, spaces, a full stop or the coding of their letters."""
    alike: dict[str, list[str]] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).removesuffix(".")
        alike.setdefault(plain, []).append(repr(level))
    return [spellings for spellings in alike.values() if len(spellings) > 1]
