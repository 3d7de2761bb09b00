"""How a run shows its progress."""

from collections.abc import Callable
from dataclasses import dataclass

from torchpart.errors import InputError

Callback = Callable[[int, dict[str, float]], object]


@dataclass
class Watcher:
    progress: bool = False
    """Whether to show bars."""
    callback: Callback | None = None
    step: int = 0
    """It goes on rising where a fit begins again."""

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of a step and a dict, not {self.callback!r}.")

    def tell(self, steps: int, metrics: Callable[[], dict[str, float]]) -> None:
        """After so many more sweeps or iterations. The `metrics` are worked out only if they are wanted."""
        self.step += steps
        if self.callback is not None:
            self.callback(self.step, metrics())
