"""Refusing, before it starts, a run that cannot fit in memory."""

import os
from pathlib import Path

import torch

from torchpart.errors import InputError
from torchpart.inference.chains import Chains

RESERVE = 2**29
"""For the point estimates and the tables, whose own budgets are fixed."""


def available_bytes() -> float:
    """What this process can still take: the system's figure, or its container's if that is lower."""
    free = float("inf")
    if (meminfo := Path("/proc/meminfo")).exists() and "MemAvailable:" in (text := meminfo.read_text()):
        free = 1024 * int(text.split("MemAvailable:")[1].split()[0])
    elif hasattr(os, "sysconf"):
        free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            free = min(free, int(text))
    return free


def check_memory(chains: Chains, copies: int = 1) -> None:
    """`copies` of the draws are held at the peak."""
    options, free = chains.options, available_bytes() - RESERVE
    working = options.chains * chains.sampler.chain_bytes
    room = torch.cuda.mem_get_info(chains.device)[0] if chains.device.type == "cuda" else free
    if working > room:
        most = int(room // chains.sampler.chain_bytes)
        advice = f"Lower inference.chains to {most:,} or fewer" if most > 0 else "Lower the model's truncations"
        raise InputError(
            f"{options.chains:,} chains need about {_gib(working)} to work in, but {chains.device} has "
            f"{_gib(room)} free. {advice}."
        )
    free -= working * (chains.device.type == "cpu")
    per_chain = sum(one.nbytes for one in chains.layout().values()) + 200  # the diagnostics' copies of one trace
    per_draw = copies * options.chains * per_chain
    if options.draws * per_draw > free:
        most = int(free // per_draw)
        advice = (
            f"Lower inference.draws to {most:,} or fewer and raise inference.thin instead, or lower"
            if most > 0
            else "Lower"
        )
        raise InputError(
            f"keeping {options.draws:,} draws of {options.chains:,} chains needs about "
            f"{_gib(options.draws * per_draw)} of memory, but {_gib(free)} is free. {advice} inference.chains."
        )


def _gib(size: float) -> str:
    return f"{max(size, 0) / 2**30:,.1f} GiB"
