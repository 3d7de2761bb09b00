"""The options of reading a file, and what a reader needs to know of the columns that are wanted from it."""

import codecs
import unicodedata
from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchpart.errors import InputError
from torchpart.settings import Settings, integer, one_of, setting, text

ROW_NAMES = "row_name"
"""What a first column without a name, such as R writes, is called."""


def _encoding(key: str, value: Any) -> str:
    try:
        codecs.lookup(text(key, value))
        "".encode(value)
    except LookupError:
        raise InputError(f"{key} must name an encoding, such as utf-8, cp1252 or cp1250, not {value!r}.") from None
    return value


def _delimiter(key: str, value: Any) -> str:
    if len(value := {"tab": "\t", "\\t": "\t"}.get(text(key, value), value)) != 1 or value in '"\r\n':
        raise InputError(f"{key} must be one character, or tab, not {value!r}.")
    return value


def _sheet(key: str, value: Any) -> str | int:
    return value if isinstance(value, str) else integer(1)(key, value)


def _header(key: str, value: Any) -> int | bool:
    """Its line, or false if there is none."""
    return value if value is False else integer(1)(key, 1 if value is True else value)


@dataclass(frozen=True, kw_only=True)
class Reading(Settings):
    """Each of these is worked out from the file unless it is given."""

    sheet: str | int | None = setting(_sheet)
    encoding: str | None = setting(_encoding)
    delimiter: str | None = setting(_delimiter)
    decimal: str | None = setting(one_of(".", ","))
    header: int | bool | None = setting(_header)


@dataclass(frozen=True)
class Wanted:
    """A reader adds to `notes` whatever it assumed or passed over, and to `habits` the keys that it worked out."""

    names: Set[str] = frozenset()
    ids: Set[str] = frozenset()
    text: Set[str] = frozenset()  # those that must stay as typed: the ids, and any categories
    others_too: bool = True  # whether any column of numbers may be used
    missing: Sequence[str] = ()
    numbers: Set[str] | None = None  # for new rows, the columns that were fitted as numbers
    usual: Reading = field(default_factory=Reading)  # for new rows, the fitted file's habits, which settle any doubt
    notes: list[str] = field(default_factory=list)
    habits: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _plain_names(self) -> set[str]:
        return set(map(_plain, self.names))

    def may_use(self, name: str) -> bool:
        return self.others_too or name in self.names

    def found_in(self, header: Sequence[str]) -> int:
        return len(self._plain_names.intersection(map(_plain, header))) if self.names else 0

    def spell(self, header: Sequence[str]) -> list[str]:
        """The header, with the wanted spelling for a name that differs from it only in case or spaces."""
        spelt = [name or ROW_NAMES * (at == 0) for at, name in enumerate(header)]
        places: dict[str, list[int]] = defaultdict(list)
        for at, found in enumerate(spelt):
            places[_plain(found)] += [at] * (found not in self.names)
        for name in sorted(self.names - set(spelt)):
            if len(near := places[_plain(name)]) > 1:
                one, other = header[near[0]], header[near[1]]
                raise InputError(f"{name!r} could be column {one!r} or {other!r}. Spell it exactly.")
            if near:
                spelt[near.pop()] = name
        return spelt


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
