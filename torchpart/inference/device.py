"""Which device a run takes, and how many chains it has there."""

import platform
from dataclasses import replace

import torch

from torchpart.inference.options import ENOUGH_DRAWS, MOST_LABELS, RESTARTS, Options
from torchpart.models.bound import Bound

GPU_CHAINS = 256
"""Unless `chains` is set. They are halved, down to the CPU's, until each has room for `ENOUGH_DRAWS`."""
LEAST_GPU_CELLS = 2**22
"""A GPU takes some microseconds to start each tensor operation, and a sweep has hundreds or thousands. Where they are
smaller than this, the CPU's compiled loops should be done first. It is a guess that scripts/check_gpu can test."""


def placed(options: Options, bound: Bound, processes: int, has_chains: bool = True) -> tuple[Options, list[str]]:
    """The user's `options` with their device settled, and notes on why. The model is resolved.

    Unless the user `has_chains` in them, a GPU gets more. Those are no reason to take it, since on a small table the
    collapsed engine mixes faster.
    """
    options, notes = one_gpu_each(options, processes)
    if options.device == "cpu" or not torch.cuda.is_available():
        return options, notes
    on_gpu = options if has_chains else replace(options, chains=_chains_on_a_gpu(options.chains, bound))
    if options.device != "auto":
        return on_gpu, notes
    asked = options.with_defaults(method=bound.methods[0])
    if asked.samples and asked.engine == "collapsed":
        return options, ["The collapsed engine runs on the CPU, so the GPU is not used."]
    if asked.samples and asked.cuda_graph:
        return on_gpu, ["The run is on the GPU, since inference.cuda_graph is on."]
    count, kind = (asked.chains, "chains") if asked.samples else (asked.restarts or RESTARTS, "restarts")
    cells = count // processes * bound.cells_in_an_operation()
    size = f"with {count:,} {kind}, an operation of {bound.model.name} on these data has about {cells:,} numbers"
    if cells >= LEAST_GPU_CELLS:
        return on_gpu, [f'The run is on the GPU, since {size}. For the CPU, set inference.device = "cpu".']
    advice = 'To use the GPU anyway, set inference.device = "cuda".'
    return replace(options, device="cpu"), [f"The run is on the CPU, since {size}, too few to fill a GPU. {advice}"]


def _chains_on_a_gpu(fewest: int, bound: Bound) -> int:
    chains = GPU_CHAINS
    while chains > fewest and chains * bound.labels() * ENOUGH_DRAWS > MOST_LABELS:
        chains //= 2
    return chains


def one_gpu_each(options: Options, processes: int) -> tuple[Options, list[str]]:
    """Processes share their settings, so a GPU's number would put them all on that one."""
    if processes == 1 or not options.device.startswith("cuda:"):
        return options, []
    return replace(options, device="cuda"), [f"Each process took a GPU of its own, in place of {options.device}."]


def facts_of(device: torch.device) -> dict[str, str]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} CPU"
    return {"device": str(device), "device_name": name}
