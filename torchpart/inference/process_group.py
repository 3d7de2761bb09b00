"""The processes that share a run. One process is a group too, so that the runners have a single path."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchpart.errors import InputError, ProcessLost
from torchpart.models.optimizers import Optimizer, Variational
from torchpart.ops.batch import fieldwise, take
from torchpart.ops.random import Rng

Result = TypeVar("Result")
MOST_QUOTED = 300
"""Characters of a backend's own message."""
_FAILURE = "torchpart/failure"


@dataclass(frozen=True)
class ProcessGroup:
    """Every member must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def part(self, count: int) -> slice:
        """This member's share of `count` things."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def add(self, tensor: Tensor) -> Tensor:
        """The sum over the members."""
        if self.size > 1:
            with _together():
                dist.all_reduce(tensor := tensor.clone(memory_format=torch.contiguous_format))
        return tensor

    def join(self, tensor: Tensor) -> Tensor:
        """The members' tensors end to end. Their lengths may differ."""
        if self.size == 1:
            return tensor
        lengths = self.add(len(tensor) * (torch.arange(self.size) == self.rank)).tolist()
        whole = tensor.new_empty(sum(lengths), *tensor.shape[1:])
        parts = whole.split(lengths)
        parts[self.rank].copy_(tensor)
        with _together():
            for rank, part in enumerate(parts):
                if part.numel():
                    dist.broadcast(part.view(-1).view(torch.uint8), rank)  # Gloo has no int16
        return whole

    def lead(self, work: Callable[[], Result]) -> Result:
        """The leader alone does `work`. All get its result, or its `InputError`."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None]
        try:
            outcome[0] = work() if self.leads else None
        except InputError as error:
            outcome[0] = error
        except Exception as error:
            with suppress(RuntimeError):
                dist.broadcast_object_list([ProcessLost(_failure(error))], device=torch.device("cpu"))
            raise
        with _together():
            dist.broadcast_object_list(outcome, device=torch.device("cpu"))
        if isinstance(outcome[0], InputError | ProcessLost):
            raise outcome[0]
        return outcome[0]


SINGLE_PROCESS = ProcessGroup()


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:MOST_QUOTED]
        unexplained = f"another process of this run has stopped, or cannot be reached, so this one stops ({cause})."
        raise ProcessLost(posted_failure() or unexplained) from error


@contextmanager
def posting_failures() -> Iterator[None]:
    """Leave an error of this process where the others will find it, once they notice that it has stopped."""
    try:
        yield
    except ProcessLost:
        raise
    except Exception as error:
        with suppress(Exception):  # there may be no group
            _store().set(_FAILURE, _failure(error))
        raise


def posted_failure() -> str | None:
    with suppress(Exception):  # the store may have gone with its process
        return _store().get(_FAILURE).decode() if _store().check([_FAILURE]) else None
    return None


def _store() -> Any:
    return dist.distributed_c10d._get_default_store()


def _failure(error: Exception) -> str:
    return f"process {dist.get_rank()} of this run has stopped, and so does this one: {type(error).__name__}: {error}"


def join_processes(distributed: bool, device: str) -> ProcessGroup:
    """The processes that torchrun started, or those of the user's own default group, which must include Gloo."""
    if not distributed or not (dist.is_initialized() or int(os.environ.get("WORLD_SIZE", 1)) > 1):
        return SINGLE_PROCESS
    if not dist.is_initialized():
        on_gpus = device != "cpu" and torch.cuda.is_available()
        if on_gpus:
            torch.cuda.set_device(_local_gpu())
        # Gloo can pass a GPU's tensors too, through the host. A death closes the connections at once, so the
        # time limit need only outlast the leader's longest job.
        backend = "cpu:gloo,cuda:nccl" if on_gpus and dist.is_nccl_available() else "gloo"
        dist.init_process_group(backend, timeout=timedelta(hours=12))
    return ProcessGroup(dist.get_rank(), dist.get_world_size())


def _local_gpu() -> int:
    index = int(os.environ.get("LOCAL_RANK", 0))
    count = torch.cuda.device_count()
    if index >= count:
        raise InputError(f'each process needs a GPU, but there are {count} here. Start fewer, or use device = "cpu".')
    return index


def leave_processes() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class ByRestarts(Optimizer[Any]):
    """Each process steps its part of the batch."""

    def __init__(self, problem: Optimizer[Any], processes: ProcessGroup) -> None:
        self.problem, self.processes, self.device, self.cost = problem, processes, problem.device, problem.cost
        self.restart_bytes = max(1, problem.restart_bytes // processes.size)
        self.start_bytes, self.compiled = max(1, problem.start_bytes // processes.size), problem.compiled

    def start(self, rngs: Sequence[Rng]) -> Any:
        return self._share(len(rngs), lambda part: self.problem.start(rngs[part]))

    def step(self, state: Any) -> Any:
        return self._share(len(state.elbo), lambda part: self.problem.step(take(state, part)))

    def propose(self, state: Any, rng: Rng) -> Any:
        return _from_leader(self.processes, lambda: self.problem.propose(state, rng), self.device)

    def crossover(self, state: Any, donor: Any) -> Any:
        return _from_leader(self.processes, lambda: self.problem.crossover(state, donor), self.device)

    def _share(self, count: int, work: Callable[[slice], Any]) -> Any:
        part = self.processes.part(count)
        done = work(part) if part.stop > part.start else take(work(slice(1)), slice(0))
        return fieldwise(self.processes.join, done)


class ByGroups(Optimizer[Any]):
    """Each process's device holds some groups' rows. Starts and proposals come from all rows, on the leader's CPU."""

    def __init__(self, shard: Variational[Any], whole: Callable[[], Variational[Any]], processes: ProcessGroup) -> None:
        self.shard, self.build_whole, self.processes = shard, whole, processes
        self.device, self.compiled = torch.device("cpu"), shard.compiled
        sizes = shard.restart_bytes, shard.start_bytes * processes.size
        self.restart_bytes, self.start_bytes = processes.lead(lambda: sizes)

    @cached_property
    def whole(self) -> Variational[Any]:
        return self.build_whole()

    def start(self, rngs: Sequence[Rng]) -> Any:
        return _from_leader(self.processes, lambda: self.whole.start(rngs), self.shard.device)

    def step(self, state: Any) -> Any:
        state = self.shard.step(state)
        # Unlike processors may round differently, and all must take the same decisions.
        return state._replace(elbo=self.processes.add(state.elbo * self.processes.leads))

    def propose(self, state: Any, rng: Rng) -> Any:
        on_cpu = fieldwise(Tensor.cpu, state)
        return _from_leader(self.processes, lambda: self.whole.propose(on_cpu, rng), self.shard.device)

    def crossover(self, state: Any, donor: Any) -> Any:
        pair = [fieldwise(Tensor.cpu, restart) for restart in (state, donor)]
        return _from_leader(self.processes, lambda: self.whole.crossover(*pair), self.shard.device)


def _from_leader(processes: ProcessGroup, work: Callable[[], Any], device: torch.device) -> Any:
    return fieldwise(lambda field: field.to(device), processes.lead(lambda: fieldwise(Tensor.cpu, work())))
