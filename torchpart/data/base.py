"""What every kind of data offers to the models and to storage."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from torch import Tensor

from torchpart.data.archive import HABITS, ROW_NUMBERS
from torchpart.data.columns import column, holds_words, is_missing, lacking, numeric_columns, places_among
from torchpart.data.frames import (
    index_columns,
    spelt_alike,
    with_index,
    with_levels,
    with_one_spelling,
    with_text_names,
    without_codes,
)
from torchpart.data.tables.files import read_file
from torchpart.data.tables.reading import Reading, Wanted
from torchpart.data.times import step_setting
from torchpart.data.variables import MAX_VARIABLES, Given, Variables
from torchpart.errors import InputError, listing, unknown
from torchpart.ops.placement import methods_without_default_device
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

    def wanted(self, text: Sequence[str]) -> Wanted:
        """Of a file, in which the columns `text` are to stay as typed, as the ids do."""
        values = self.value_columns()
        ids = set(self.id_columns())
        return Wanted({*self.other_columns(), *values}, ids, {*ids, *text}, not values, self.missing_values or ())


class Data(ABC):
    """A checked table. `stored()` and `roles` are all that is needed to build it again."""

    _role_keys: ClassVar[tuple[str, ...]]
    """The roles that it has a use for."""
    frame: pd.DataFrame
    roles: Roles
    variables: Variables
    source: Path | None = None
    reading = Reading()
    habits: dict[str, str]
    """The keys of `reading` that were worked out from the file."""
    row_numbers: np.ndarray
    """The numbers, from 1, of the table's rows that were kept."""
    notes: tuple[str, ...] = ()
    """What was done to the table on the way in, in plain words."""
    warnings: tuple[str, ...] = ()
    """Whatever about it casts doubt on a fit."""

    def __init_subclass__(cls) -> None:
        methods_without_default_device(cls)

    @abstractmethod
    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None: ...

    @abstractmethod
    def describe(self) -> str:
        """The data's size and columns, in a few words."""

    @abstractmethod
    def has_values(self, partition: str, slices: int) -> Tensor:
        """[slice, item]: whether any of the item's values is there."""

    @abstractmethod
    def group_table(self) -> pd.DataFrame:
        """One row for each set of rows that has a density of its own, with its id as the user gave it."""

    @classmethod
    def _read(cls, path: PathLike, **options: Any) -> Self:
        """Of the `options`, those that are not roles are for the reader."""
        roles = Roles.keys_among(options)
        reading = Reading.from_table({key: value for key, value in options.items() if key not in roles})
        return cls.read_file(Path(path), Roles.of(**roles), reading)

    @classmethod
    def read_file(cls, path: Path, roles: Roles, reading: Reading, categories: Sequence[str] = ()) -> Self:
        """Read a table, or a run's own `data.npz`. The columns `categories` are read as such."""
        wanted = roles.wanted(categories)
        is_saved = path.suffix == ".npz"
        frame = read_columns(path, reading, wanted, categories)
        try:
            data = cls(frame, roles) if is_saved else cls._tidied(frame, roles, wanted.notes)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        data.source, data.reading = None if is_saved else path.resolve(), reading
        data.habits = data.habits | wanted.habits
        return data

    @classmethod
    def _tidied(cls, table: Any, roles: Roles, notes: Sequence[str] = ()) -> Self:
        """From a user's table, with any `notes` on how it came."""
        frame, roles, more = cls._tidy(with_columns(table, roles), roles)
        data = cls(frame, roles)
        data.notes = (*notes, *more, *data.notes)
        return data

    @classmethod
    def _tidy(cls, frame: pd.DataFrame, roles: Roles) -> tuple[pd.DataFrame, Roles, list[str]]:
        names = [*roles.id_columns(), *(roles.covariates or []), *roles.value_columns()]
        frame, notes = with_one_spelling(frame, names)
        return frame, roles, notes

    def _checked(self, table: Any, roles: Roles) -> tuple[pd.DataFrame, list[str]]:
        """The rows that are kept, and the columns of values."""
        frame = with_columns(table, roles)
        self.habits = frame.attrs.pop(HABITS, {})
        frame = without_codes(frame, roles.missing_values, roles.id_columns())
        for key in roles.to_table():
            if key not in (*self._role_keys, "standardize", "missing", "missing_values"):
                raise InputError(f"this model has no use for data.{key}. Leave it out, or choose a model that has.")
        self.row_numbers = frame.pop(ROW_NUMBERS).to_numpy() if ROW_NUMBERS in frame else np.arange(1, len(frame) + 1)
        if not len(frame):
            raise InputError("the table is empty.")
        if not (values := roles.value_columns()):
            values, note = numeric_columns(frame, [str(column(frame, name).name) for name in roles.other_columns()])
            self.notes += (note,)
        if len(values) > MAX_VARIABLES:
            raise InputError(f"there are {len(values):,} columns of values, but the limit is {MAX_VARIABLES:,}.")
        if roles.only is not None:
            frame = self._one_group(frame, roles)
        if roles.missing == "drop":
            frame = self._without_gaps(frame, roles, values)
        if len(frame) < 2:
            raise InputError("the table has one row; it needs at least two.")
        return frame, values

    def _one_group(self, frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
        if roles.group is None:
            raise InputError("only needs `group`, the column that holds the groups' ids.")
        if not (in_group := places_among(column(frame, roles.group), [roles.only]) == 0).any():
            raise InputError(f"only: {unknown('group', roles.only, frame[roles.group].unique())}")
        for name in roles.value_columns():
            lacking(frame, name, is_id=False)  # a bad cell is named while the rows still have their places
        self.row_numbers = self.row_numbers[in_group]
        return frame[in_group].reset_index(drop=True)

    def _without_gaps(self, frame: pd.DataFrame, roles: Roles, values: list[str]) -> pd.DataFrame:
        ids = roles.id_columns()
        gaps = np.any([lacking(frame, name, name in ids) for name in (*ids, *roles.given_columns(), *values)], 0)
        if gaps.all():
            raise InputError('every row has a missing value, so data.missing = "drop" leaves none.')
        if gaps.any():
            which = listing(self.row_numbers[gaps].tolist())
            self.notes += (f"{gaps.sum():,} of {len(gaps):,} rows had missing values and were left out: {which}.",)
        self.row_numbers = self.row_numbers[~gaps]
        return frame[~gaps].reset_index(drop=True)

    @property
    def category_columns(self) -> list[str]:
        return [name for name in self.roles.value_columns() if isinstance(self.frame[name].dtype, pd.CategoricalDtype)]

    @property
    def point_order(self) -> Any:
        """Equal for two data sets whose points come in the same order. Rows without ids are known by their values."""
        given = self.as_given
        if ids := given.roles.id_columns():
            return given is self, given.frame[ids].astype(str).to_dict("list"), given.roles.group_order
        return self.variables.values.nan_to_num().sort(1).values.numpy().tobytes()

    @property
    def as_given(self) -> "Data":
        """Before any model took it in another form."""
        return self

    def as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New rows, from the form that was given to the one that is fitted."""
        return frame

    def lengthened(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A wide table in the long form, if that is the one that was fitted."""
        return frame

    def by_item(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table about the items, with their ids as the results have them."""
        return frame

    def stored(self) -> pd.DataFrame:
        whole = self.row_numbers[-1] == len(self.row_numbers)
        frame = self.frame.copy(deep=False) if whole else self.frame.assign(**{ROW_NUMBERS: self.row_numbers})
        frame.attrs[HABITS] = self.habits
        return frame

    def _keep(
        self, frame: pd.DataFrame, roles: Roles, others: list[str], values: list[str], pooled: bool = False
    ) -> None:
        """Check the `values`, and keep them and the `others`. `pooled` columns are one variable, end to end."""
        used = pd.Index([*others, *values])
        for name in used[used.duplicated()]:
            raise InputError(f"column {name!r} is named more than once among {', '.join(self._role_keys)}.")
        self.roles = roles
        words = [name for name in values if holds_words(column(frame, name))]
        if words and (words == values or not pooled):
            frame = frame.astype(dict.fromkeys(words, "category"))
            self.notes += (f"These columns of text were taken as categories: {listing(words)}.",)
        self.variables = (Variables.pooled if pooled else Variables.from_frame)(frame, values, roles.standardize)
        modelled = values if pooled else self.variables.names
        if constant := pd.Index(values).difference(modelled, sort=False).tolist():
            self.notes += (f"These columns are constant, and were left out: {listing(constant)}.",)
        if names := roles.given_columns():
            of_rows = pd.DataFrame({name: column(frame, name) for name in names})
            of_rows = pd.concat([of_rows] * (len(values) if pooled else 1), ignore_index=True)
            given = Given(of_rows, roles.exposure, roles.covariates or [], self.variables.values)
            self.variables = replace(self.variables, given=given)
        kept = {name: column(frame, name) for name in (*used, *index_columns(frame))}
        for name, parsed in zip(modelled, self.variables.values.T.reshape(len(modelled), -1).numpy(), strict=True):
            kept[name] = kept[name] if isinstance(kept[name].dtype, pd.CategoricalDtype) else pd.Series(parsed)
        self.frame = pd.DataFrame(kept, copy=True)
        self._question_spellings()

    def _question_spellings(self) -> None:
        """Say which ids and categories may be misspelt, and which categories may stand for a missing value."""
        labels = [*self.roles.id_columns(), *(self.roles.covariates or [])]
        texts = {name: self.frame[name].astype(str).unique() for name in labels if self.frame[name].dtype.kind == "O"}
        for name, levels in (texts | self.variables.levels).items():
            kind = "ids" if name in self.roles.id_columns() else "categories"
            for spellings in spelt_alike(levels)[:1]:
                self.warnings += (
                    f"In column {name!r}, {listing(spellings)} were taken as different {kind}. If they are one, "
                    "spell them alike.",
                )
        for name, levels in self.variables.levels.items():
            if doubtful := [repr(level) for level in levels if is_missing(level)]:
                self.notes += (
                    f"In column {name!r}, {listing(doubtful)} was taken as a category. If it means that the value is "
                    "missing, list it in data.missing_values.",
                )

    def _row_keys(self) -> pd.DataFrame:
        """The columns by which results name each of the table's rows."""
        return pd.DataFrame({"row": self.row_numbers})

    def with_index(self, results: pd.DataFrame) -> pd.DataFrame:
        return with_index(results, self._row_keys(), self.frame) if index_columns(self.frame) else results

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built again from the table."""
        history = {name: getattr(self, name) for name in ("source", "reading", "notes")}
        return type(self), (self.stored(), self.roles), history

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.describe()})"


def read_columns(path: Path, reading: Reading, wanted: Wanted, categories: Sequence[str]) -> pd.DataFrame:
    frame = read_file(path, reading, wanted)
    as_categories = {name: "category" for name in categories if name in frame}
    return frame.astype(as_categories) if as_categories else frame


def with_columns(table: Any, roles: Roles) -> pd.DataFrame:
    return with_levels(with_text_names(table), [*roles.other_columns(), *roles.value_columns()])
