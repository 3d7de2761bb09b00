"""Two ways for several processes to optimise together. Each holds the whole state, so neither changes the result."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpart.inference.process_group import ProcessGroup
from torchpart.models.optimizers import Optimizer, Variational
from torchpart.ops.batch import fieldwise, take
from torchpart.ops.random import Rng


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
