"""The restart runner: coordinate ascent from many starts at once."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpart.errors import not_finite
from torchpart.models.optimizers import Optimizer
from torchpart.ops.batch import block_bytes, concatenate, spans, take
from torchpart.ops.random import Rng

Report = Callable[[Tensor, int], None]
"""Takes every member's ELBO, and how many have stopped."""


@dataclass(frozen=True)
class Rule:
    """When a member of a batch stops."""

    max_iterations: int
    tolerance: float  # it has converged once a step gains less than this
    horizon: float  # it is hopeless if this many more steps like its last would not reach its pool's leader
    grace: int  # steps before it can be called hopeless
    window: int = 1  # noisy steps are judged by their mean gain over this many

    def judge(self, traces: list[Tensor], active: Tensor, lead: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each `active` member has converged, and whether it is hopeless, from the ELBOs of each step."""
        steps, elbo = len(traces) - 1, traces[-1][active]
        gain = (elbo - traces[max(0, steps - self.window)][active]) / self.window
        return gain < self.tolerance, (elbo + self.horizon * gain.clamp(min=0) < lead) & (steps >= self.grace)


@dataclass(frozen=True)
class Ascent:
    best: Any  # [pool]: the state of each one's winner, the member that ended with the highest ELBO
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
        self, state: Any, rule: Rule, pools: Tensor | None = None, race: bool = False, report: Report | None = None
    ) -> Ascent:
        """Step until every member has stopped. A member competes only within its pool, which `pools` [member] number
        from 0; by default each has one to itself. In a `race`, a pool ends once its leader alone is left.

        Members move in lockstep, so neither their paths nor who is dropped depend on how they are split into blocks.
        """
        count = len(state.elbo)
        active, status = torch.arange(count), np.full(count, "unfinished")
        pools, iterations = active if pools is None else pools, torch.zeros_like(active)
        traces = [torch.full((count,), -torch.inf, dtype=torch.float64)]
        best: dict[int, tuple[int, Any]] = {}  # for each pool, the highest member that has stopped, and its state
        for steps in spans(rule.max_iterations, self.problem.steps_between_looks):
            elbos = []
            for _ in range(steps.start, steps.stop):
                state = self.step(state)
                elbos.append(state.elbo)
            if not (of_steps := torch.stack(elbos).cpu()).isfinite().all():
                raise not_finite("ELBO")
            traces += [traces[-1].index_put((active,), elbo) for elbo in of_steps]
            iteration, elbo, latest = steps.stop, of_steps[-1], traces[-1]
            iterations[active], pool = iteration, pools[active]

            # Who stops, and why.
            lead = latest.scatter_reduce(0, pools, latest, "amax", include_self=False)[pool]
            converged, hopeless = rule.judge(traces, active, lead)
            status[active[hopeless].numpy()], status[active[converged].numpy()] = "hopeless", "converged"
            stopped = converged | hopeless | (iteration == rule.max_iterations)
            if race:
                stopped |= (pool[~stopped].bincount(minlength=count)[pool] == 1) & (elbo >= lead)

            # Each pool keeps the best that has stopped.
            for number in pool[stopped].unique().tolist():
                place = int(elbo.masked_fill(~stopped | (pool != number), -torch.inf).argmax())
                if number not in best or elbo[place] > latest[best[number][0]]:
                    best[number] = int(active[place]), take(state, [place])
            if stopped.any():
                state, active = take(state, (~stopped).nonzero()[:, 0].to(state.elbo.device)), active[~stopped]
            if report is not None:
                report(latest, count - len(active))
            if not len(active):
                break
        winners, states = zip(*(best[number] for number in sorted(best)), strict=True)
        return Ascent(concatenate(states), list(winners), torch.stack(traces[1:], 1), iterations, status.tolist())
