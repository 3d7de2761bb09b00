"""Refusing, before it starts, a run that cannot fit in memory; and giving back what a large one has freed."""

import ctypes
import sys
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor

from torchpart.data.base import Data
from torchpart.errors import InputError
from torchpart.inference.chains import Chains
from torchpart.inference.options import Options
from torchpart.inference.refinement import MOST_PROPOSALS
from torchpart.models.base import Model

RESERVE = 2**29
"""For the point estimates and the tables, whose own budgets are fixed."""


def available_bytes() -> float:
    """What this process can still take: the system's figure, or its container's if that is lower."""
    free = psutil.virtual_memory().available
    for limit in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text))
    return free


def release_freed_memory() -> None:
    """glibc keeps the gaps that freed tensors leave between live ones. On a million rows they grow to 400 MiB."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def check_restart(model: Model, data: Data, options: Options) -> None:
    """Refinement holds its proposals' statistics, and a few copies of each."""
    atoms = max(partition.limit for partition in model._partitions(data).values())
    states = max(options.restarts or 0, (MOST_PROPOSALS + (options.finalists or 1)) * options.refine)
    need = 8 * 4 * states * atoms * (model._width(data) + 2 * len(data._group_table()))
    if need > (free := _room(options.placement().device)):
        raise InputError(
            f"this fit needs about {_gib(need)} to work in, but {_gib(free)} is free. Lower inference.restarts or the "
            "model's truncations, turn off inference.refine, or use the diagonal_gaussian kernel on a wide table."
        )


def _room(device: torch.device) -> float:
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available_bytes() - RESERVE


def check_memory(chains: Chains, state: Any, draw: dict[str, Tensor], copies: int = 1) -> None:
    """`state` and `draw` are one chain's. `copies` of the draws are held at the peak."""
    options, draws, room = chains.options, chains.schedule.draws, _room(chains.device)
    held = 3 * sum(field.nbytes for field in state)
    scratch = min(chains.block, chains.count) * chains.sampler.chain_bytes
    if (working := chains.count * held + scratch) > room:
        most = int((room - scratch) // held) * chains.processes.size
        advice = f"Lower inference.chains to {most:,} or fewer" if most > 0 else "Lower the model's truncations"
        raise InputError(
            f"{options.chains:,} chains need about {_gib(working)} to work in, but {chains.device} has "
            f"{_gib(room)} free. {advice}."
        )
    free = available_bytes() - RESERVE - working * (chains.device.type == "cpu")
    per_chain = sum(one.nbytes for one in draw.values()) + 200  # the diagnostics' copies of one trace
    # In the end each process holds its own draws and all of them.
    per_draw = (copies if chains.processes.size == 1 else copies + chains.processes.size) * options.chains * per_chain
    if draws * per_draw > free:
        most = int(free // per_draw)
        fewer = f" inference.draws to {most:,} or fewer and raise inference.thin instead, or lower" * (most > 0)
        raise InputError(
            f"keeping {draws:,} draws of {options.chains:,} chains needs about "
            f"{_gib(draws * per_draw)} of memory, but {_gib(free)} is free. Lower{fewer} inference.chains."
        )


def _gib(size: float) -> str:
    return f"{max(size, 0) / 2**30:,.1f} GiB"
