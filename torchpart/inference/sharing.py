"""Two ways for several processes to climb together. Each holds the whole state, so both climb as one process would."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpart.inference.team import Team
from torchpart.models.climbs import Climb, Variational
from torchpart.ops.batch import fieldwise, take
from torchpart.ops.random import Rng


class ByRestarts(Climb[Any]):
    """Each process steps its part of the batch."""

    def __init__(self, problem: Climb[Any], team: Team) -> None:
        self.problem, self.team, self.device, self.cost = problem, team, problem.device, problem.cost
        self.restart_bytes = max(1, problem.restart_bytes // team.size)
        self.start_bytes, self.compiled = max(1, problem.start_bytes // team.size), problem.compiled

    def start(self, rngs: Sequence[Rng]) -> Any:
        return self._share(len(rngs), lambda own: self.problem.start(rngs[own]))

    def step(self, state: Any) -> Any:
        return self._share(len(state.elbo), lambda own: self.problem.step(take(state, own)))

    def propose(self, state: Any, rng: Rng) -> Any:
        return _from_leader(self.team, lambda: self.problem.propose(state, rng), self.device)

    def trade(self, state: Any, donor: Any) -> Any:
        return _from_leader(self.team, lambda: self.problem.trade(state, donor), self.device)

    def _share(self, count: int, work: Callable[[slice], Any]) -> Any:
        own = self.team.part(count)
        done = work(own) if own.stop > own.start else take(work(slice(1)), slice(0))
        return fieldwise(self.team.join, done)


class ByGroups(Climb[Any]):
    """Each process's device holds some groups' rows. Starts and proposals come from all rows, on the leader's CPU."""

    def __init__(self, shard: Variational[Any], whole: Callable[[], Variational[Any]], team: Team) -> None:
        self.shard, self.build_whole, self.team = shard, whole, team
        self.device = torch.device("cpu")
        self.restart_bytes, self.start_bytes = team.lead(lambda: (shard.restart_bytes, shard.start_bytes * team.size))
        self.compiled = shard.compiled

    @cached_property
    def whole(self) -> Variational[Any]:
        return self.build_whole()

    def start(self, rngs: Sequence[Rng]) -> Any:
        return _from_leader(self.team, lambda: self.whole.start(rngs), self.shard.device)

    def step(self, state: Any) -> Any:
        state = self.shard.step(state)
        # Unlike processors may round differently, and all must take the same decisions.
        return state._replace(elbo=self.team.add(state.elbo * self.team.leads))

    def propose(self, state: Any, rng: Rng) -> Any:
        return _from_leader(self.team, lambda: self.whole.propose(fieldwise(Tensor.cpu, state), rng), self.shard.device)

    def trade(self, state: Any, donor: Any) -> Any:
        pair = [fieldwise(Tensor.cpu, restart) for restart in (state, donor)]
        return _from_leader(self.team, lambda: self.whole.trade(*pair), self.shard.device)


def _from_leader(team: Team, work: Callable[[], Any], device: torch.device) -> Any:
    return fieldwise(lambda field: field.to(device), team.lead(lambda: fieldwise(Tensor.cpu, work())))
