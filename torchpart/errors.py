"""The errors and warnings that users are meant to read."""

import inspect
import signal
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and what to change."""


class ProcessLost(RuntimeError):
    """Another process of a distributed run has died."""


class Terminated(SystemExit):
    """A run was told to stop, and has saved a checkpoint. Unless it is caught, the process ends."""

    def __init__(self, status: int = 128 + signal.SIGTERM) -> None:
        super().__init__(status)


class TorchpartWarning(UserWarning):
    """A finished fit that should not be taken at face value."""


def warn(message: str) -> None:
    """At the line of the user's program that called torchpart."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchpart", "torch", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchpartWarning, stacklevel=level)


def listing(entries: Sequence[object], most: int = 12) -> str:
    """The first few, for a message."""
    return ", ".join(map(str, entries[:most])) + (f" and {len(entries) - most:,} more" if len(entries) > most else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, suggesting the nearest."""
    names = [str(option) for option in known]
    by_lower_case = {option.lower(): option for option in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} The choices are: {listing(names, 20) or 'none'}.")


def not_finite(quantity: str) -> InputError:
    return InputError(
        f"the {quantity} is not finite: the prior is too extreme for these data in floating point. Check that "
        "model.kernel's settings are in the data's units, or leave them out to have them set from the data."
    )
