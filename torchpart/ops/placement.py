"""Where a run computes."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch


class Placement(NamedTuple):
    """Where a run computes, and the precision of its passes over the rows. Sums and parameters are always float64."""

    device: torch.device
    dtype: torch.dtype = torch.float64


CPU = Placement(torch.device("cpu"))
Class = TypeVar("Class", bound=type)


@contextmanager
def without_default_device() -> Iterator[None]:
    """Within this, a tensor that is made without a device is on the CPU, whatever default the user has set."""
    with nullcontext() if torch.empty(0).is_cpu else torch._C.DisableTorchFunction():
        yield


def methods_without_default_device(cls: Class) -> Class:
    """For those that a user may call."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and (name in ("__init__", "_repr_html_") or not name.startswith("_")):
            setattr(cls, name, without_default_device()(method))
    return cls


@contextmanager
def full_precision() -> Iterator[None]:
    """Within this, a product of float32 matrices is not made in TF32 or bfloat16, whatever the user has set."""
    backends = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    by_backend: list[tuple[Any, str]] = [
        (one, one.fp32_precision) for one in backends if one and hasattr(one, "fp32_precision")
    ]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # it was set for a backend alone
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in by_backend:
            backend.fp32_precision = precision
