"""The options of reading a file, and what a reader needs to know of the columns that are wanted from it."""

import codecs
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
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
    """A reader adds to `notes` whatever it assumed or passed over."""

    names: Sequence[str] = ()
    text: Sequence[str] = ()  # those that must stay as typed
    others_too: bool = True  # whether any column of numbers may be used
    notes: list[str] = field(default_factory=list)

    def found_in(self, header: Sequence[str]) -> int:
        return len({_plain(name) for name in self.names} & {_plain(name) for name in header})

    def spell(self, header: Sequence[str]) -> list[str]:
        """The header, with the wanted spelling for a name that differs from it only in case or spaces."""
        spelt = [name or ROW_NAMES * (at == 0) for at, name in enumerate(header)]
        for name in set(self.names) - set(spelt):
            near = [at for at, found in enumerate(spelt) if _plain(found) == _plain(name) and found not in self.names]
            if len(near) > 1:
                one, other = header[near[0]], header[near[1]]
                raise InputError(f"{name!r} could be column {one!r} or {other!r}. Spell it exactly.")
            for at in near:
                spelt[at] = name
        return spelt


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
