"""The config's `[inference]` table, which is also the keyword arguments of `fit`."""

import re
import secrets
from dataclasses import dataclass
from typing import Any, Self

import torch

from torchpart.errors import InputError
from torchpart.models.base import Model, Placement
from torchpart.settings import Settings, flag, integer, non_negative, one_of, setting, text

_COMMON = ("method", "seed", "device", "dtype")
_VARIATIONAL = ("restarts", "max_iterations", "tolerance", "refine")
_SAMPLING = ("chains", "superchains", "warmup", "draws", "thin", "checkpoint_seconds")


def _device(key: str, value: Any) -> str:
    value = str(value) if isinstance(value, torch.device) else text(key, value)
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", value):
        raise InputError(f"{key} must be auto, cpu, cuda or cuda:N, not {value!r}.")
    return value


def _dtype(key: str, value: Any) -> str:
    return one_of("float64", "float32")(key, str(value).removeprefix("torch."))


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """Keys that belong to another method are checked and then ignored, so that one config serves several methods."""

    method: str | None = setting(text)
    seed: int | None = setting(integer(0, 2**63 - 1))
    device: str = setting(_device, "auto")
    dtype: str = setting(_dtype, "float64")

    restarts: int = setting(integer(1, 100_000), 32)
    max_iterations: int = setting(integer(2), 1000)
    tolerance: float | None = setting(non_negative)
    refine: bool = setting(flag, True)

    chains: int = setting(integer(1), 8)
    superchains: int | None = setting(integer(2))
    warmup: int = setting(integer(0), 1000)
    draws: int = setting(integer(1), 1000)
    thin: int = setting(integer(1), 1)
    checkpoint_seconds: float = setting(non_negative, 30.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise InputError(
                f"superchains ({self.superchains}) must divide chains ({self.chains}), with two or more chains in each."
            )

    @property
    def samples(self) -> bool:
        return self.method != "cavi"

    def resolve(self, model: Model, rows: int) -> Self:
        if self.method not in (None, *model._methods):
            methods = ", ".join(model._methods)
            raise InputError(f"inference.method: {model.name} has no method {self.method!r}. It has: {methods}.")
        tolerance = max(1e-4, float(f"{1e-7 * rows:.1e}"))
        return self._with_defaults(method=model._methods[0], seed=secrets.randbelow(2**31), tolerance=tolerance)

    def placement(self) -> Placement:
        available = torch.cuda.device_count() if self.device != "cpu" and torch.cuda.is_available() else 0
        device = torch.device(("cuda" if available else "cpu") if self.device == "auto" else self.device)
        if device.type == "cuda" and (device.index or 0) >= available:
            raise InputError(
                f"inference.device is {self.device!r}, but PyTorch finds {available or 'no'} CUDA "
                f'device{"s" * (available != 1)} here. Use device = "cpu", or "auto".'
            )
        return Placement(device, getattr(torch, self.dtype))

    def in_force(self) -> dict[str, Any]:
        """The settings that the method uses."""
        used = (*_COMMON, *(_SAMPLING if self.samples else _VARIATIONAL))
        return {key: value for key, value in self._to_table().items() if key in used}
