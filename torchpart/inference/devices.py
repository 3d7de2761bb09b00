"""Whether `device = "auto"` takes a GPU that is there, and what a run records of its device."""

import platform
from dataclasses import replace

import torch

from torchpart.data.base import Data
from torchpart.inference.options import RESTARTS, Options
from torchpart.models.base import Model
from torchpart.models.bound import bind, bound_type

LEAST_GPU_CELLS = 2**22
"""A GPU takes some microseconds to start each tensor operation, and a sweep has hundreds or thousands. Where they are
smaller than this, the CPU's compiled loops should be done first. It is a guess that scripts/check_gpu can test."""


def placed(options: Options, model: Model, data: Data, processes: int) -> tuple[Options, list[str]]:
    """The user's `options` with their device settled, and notes on why. `model` is resolved."""
    options, notes = one_gpu_each(options, processes)
    if options.device != "auto" or not torch.cuda.is_available():
        return options, notes
    asked = options._with_defaults(method=bound_type(model).methods[0])
    if asked.samples and asked.engine == "collapsed":
        return options, ["The collapsed engine runs on the CPU, so the GPU is not used."]
    if asked.samples and asked.cuda_graph:
        return options, ["The run is on the GPU, since inference.cuda_graph is on."]
    count, kind = (asked.chains, "chains") if asked.samples else (asked.restarts or RESTARTS, "restarts")
    cells = count // processes * bind(model, data).cells_in_an_operation()
    size = f"with {count:,} {kind}, an operation of {model.name} on these data has about {cells:,} numbers"
    if cells >= LEAST_GPU_CELLS:
        return options, [f'The run is on the GPU, since {size}. For the CPU, set inference.device = "cpu".']
    advice = 'To use the GPU anyway, set inference.device = "cuda".'
    return replace(options, device="cpu"), [f"The run is on the CPU, since {size}, too few to fill a GPU. {advice}"]


def one_gpu_each(options: Options, processes: int) -> tuple[Options, list[str]]:
    """Processes share their settings, so a GPU's number would put them all on that one."""
    if processes == 1 or not options.device.startswith("cuda:"):
        return options, []
    return replace(options, device="cuda"), [f"Each process took a GPU of its own, in place of {options.device}."]


def facts_of(device: torch.device) -> dict[str, str]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"
    return {"device": str(device), "device_name": name}
