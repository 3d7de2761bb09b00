"""The restart runner: coordinate ascent from many starts at once."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any

import torch
from torch import Tensor

from torchpart.errors import not_finite
from torchpart.models.optimizers import Optimizer
from torchpart.ops.batch import block_bytes, concatenate, spans, take
from torchpart.ops.random import Rng


@dataclass(frozen=True)
class Rule:
    """When a member of a batch stops climbing."""

    max_iterations: int
    tolerance: float  # it has converged once a step gains less than this
    horizon: float  # it is hopeless if this many more steps like its last would not reach its heat's leader
    grace: int  # steps before it can be called hopeless
    window: int = 1  # noisy steps are judged by their mean gain over this many


@dataclass(frozen=True)
class Ascent:
    best: Any  # [heat]: the state of each one's winner, the member that ended with the highest ELBO
    winners: list[int]
    traces: Tensor  # [member, iteration]; a member that has stopped keeps its last value
    iterations: Tensor  # [member]
    status: list[str]  # converged, hopeless or unfinished


class RestartRunner:
    """Takes steps and counts them."""

    def __init__(self, problem: Optimizer[Any], room: int | None = None) -> None:
        """Restarts take their steps in blocks whose working memory is about `room` bytes."""
        self.problem, self.passes, self._counting = problem, 0, Lock()
        room = room or block_bytes(problem.device) // 2
        self.block, self.starting_block = room // problem.restart_bytes, room // problem.start_bytes

    def start(self, rngs: list[Rng]) -> Any:
        return concatenate([self.problem.start(rngs[block]) for block in spans(len(rngs), self.starting_block)])

    def step(self, state: Any) -> Any:
        with self._counting:
            self.passes += len(state.elbo)
        return concatenate([self.problem.step(take(state, block)) for block in spans(len(state.elbo), self.block)])

    def ascend(
        self,
        state: Any,
        rule: Rule,
        heats: Tensor | None = None,
        race: bool = False,
        report: Callable[[Tensor, int], None] | None = None,
    ) -> Ascent:
        """Step until every member has stopped. A member competes only within its heat, which `heats` [member] number
        from 0; by default each has one to itself. In a `race`, a heat ends once its leader alone is left.

        Members move in lockstep, so neither their paths nor who is dropped depend on how they are split into blocks.
        """
        count = len(state.elbo)
        active, status = torch.arange(count), ["unfinished"] * count
        heats = active if heats is None else heats
        traces = [torch.full((count,), -torch.inf, dtype=torch.float64)]
        iterations = torch.zeros(count, dtype=torch.int64)
        best: dict[int, tuple[int, Any]] = {}  # for each heat, the highest member that has stopped, and its state
        for iteration in range(1, rule.max_iterations + 1):
            state = self.step(state)
            elbo = _finite(state.elbo.cpu())
            gain = (elbo - traces[max(0, iteration - rule.window)][active]) / rule.window
            traces.append(latest := traces[-1].index_put((active,), elbo))
            iterations[active] = iteration
            lead = latest.scatter_reduce(0, heats, latest, "amax", include_self=False)[heats[active]]
            converged = gain < rule.tolerance
            hopeless = (elbo + rule.horizon * gain.clamp(min=0) < lead) & (iteration >= rule.grace)
            stopped = converged | hopeless | (iteration == rule.max_iterations)
            if race:
                stopped |= (heats[active[~stopped]].bincount(minlength=count)[heats[active]] == 1) & (elbo >= lead)
            for reached, reason in ((hopeless, "hopeless"), (converged, "converged")):
                for member in active[reached].tolist():
                    status[member] = reason
            for heat in heats[active[stopped]].unique().tolist():
                place = int(elbo.masked_fill(~stopped | (heats[active] != heat), -torch.inf).argmax())
                if heat not in best or elbo[place] > latest[best[heat][0]]:
                    best[heat] = int(active[place]), take(state, [place])
            if stopped.any():
                state, active = take(state, (~stopped).to(state.elbo.device)), active[~stopped]
            if report is not None:
                report(latest, count - len(active))
            if not len(active):
                break
        winners, states = zip(*(best[heat] for heat in sorted(best)), strict=True)
        return Ascent(concatenate(states), list(winners), torch.stack(traces[1:], 1), iterations, status)


def _finite(elbo: Tensor) -> Tensor:
    if not elbo.isfinite().all():
        raise not_finite("ELBO")
    return elbo
