"""What a run learns from its compilers: how long they took, and which twins could not be used."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event


class Unavailable(RuntimeError):
    """A twin could not be compiled or launched, and has changed nothing."""


class Stopwatch:
    """Adds up the time within `timing`, which may be nested."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0

    def on_start(self, _: Any = None) -> None:
        if not self._depth:
            self._began = time.perf_counter()
        self._depth += 1

    def on_end(self, _: Any = None) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._began

    @contextmanager
    def timing(self) -> Iterator[None]:
        self.on_start()
        try:
            yield
        finally:
            self.on_end()


class Compiling(Stopwatch, event.Listener):
    """Keeps the time that Numba and Triton spend on compiling, and calls `announce` when it first starts."""

    def __init__(self, announce: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self.announce = announce
        self.failures: dict[str, str] = {}  # for each pass or graph that is not to be tried again, a note on why

    def on_start(self, _: Any = None) -> None:
        if not self._began:
            self.announce()
        super().on_start()

    @contextmanager
    def listening(self) -> Iterator[None]:
        token = _listening.set(self)
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            _listening.reset(token)


_listening: ContextVar[Compiling] = ContextVar("the run that is listening")
_outside_a_run = Compiling()


def listener() -> Compiling:
    return _listening.get(_outside_a_run)
