"""The restart runner: coordinate ascent from many starts at once, then moves on the best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.errors import not_finite
from torchpart.models.climbs import Climb
from torchpart.ops.batch import block_bytes, concatenate, spans, take
from torchpart.ops.random import Rng

PATIENCE = 10
"""Refinement ends after this many rounds in a row without a gain of `WORTHWHILE`, or after `MAX_ROUNDS`."""
WORTHWHILE = 0.1
MAX_ROUNDS = 60


@dataclass(frozen=True)
class Rule:
    """When a member of a batch stops climbing."""

    max_iterations: int
    tolerance: float  # it has converged once a step gains less than this
    horizon: float  # it is hopeless if this many more steps like its last would not reach the leader
    grace: int  # steps before it can be called hopeless
    window: int = 1  # noisy steps are judged by their mean gain over this many


@dataclass(frozen=True)
class Ascent:
    best: Any  # the state of the member with the highest ELBO, as a batch of one
    winner: int
    traces: Tensor  # [member, iteration]; a member that has stopped keeps its last value
    iterations: Tensor  # [member]
    status: list[str]  # converged, hopeless or unfinished


class Climber:
    """Takes steps and counts them."""

    def __init__(self, problem: Climb[Any], room: int | None = None) -> None:
        """Restarts take their steps in blocks whose working memory is about `room` bytes."""
        self.problem, self.passes = problem, 0
        self.block = (room or block_bytes(problem.device) // 2) // problem.restart_bytes

    def start(self, rngs: list[Rng]) -> Any:
        return concatenate([self.problem.start(rngs[block]) for block in spans(len(rngs), self.block)])

    def step(self, state: Any) -> Any:
        self.passes += len(state.elbo)
        return concatenate([self.problem.step(take(state, block)) for block in spans(len(state.elbo), self.block)])

    def ascend(
        self, state: Any, rule: Rule, race: bool = False, report: Callable[[Tensor, int], None] | None = None
    ) -> Ascent:
        """Step until every member has stopped or, in a `race`, until the leader alone is left.

        Members move in lockstep, so neither their paths nor who is dropped depend on how they are split into blocks.
        """
        count = len(state.elbo)
        active, status = torch.arange(count), ["unfinished"] * count
        traces = [torch.full((count,), -torch.inf, dtype=torch.float64)]
        iterations = torch.zeros(count, dtype=torch.int64)
        best, winner = None, 0
        for iteration in range(1, rule.max_iterations + 1):
            state = self.step(state)
            elbo = _finite(state.elbo.cpu())
            gain = (elbo - traces[max(0, iteration - rule.window)][active]) / rule.window
            traces.append(traces[-1].index_put((active,), elbo))
            iterations[active] = iteration
            leader = int(traces[-1].argmax())
            if leader in active:
                best, winner = take(state, active.to(state.elbo.device) == leader), leader
            converged = gain < rule.tolerance
            hopeless = (elbo + rule.horizon * gain.clamp(min=0) < traces[-1][leader]) & (iteration >= rule.grace)
            for stopped, reason in ((hopeless, "hopeless"), (converged, "converged")):
                for member in active[stopped].tolist():
                    status[member] = reason
            if (stopped := converged | hopeless).any():
                state, active = take(state, (~stopped).to(state.elbo.device)), active[~stopped]
            if report is not None:
                report(traces[-1], count - len(active))
            if not len(active) or (race and active.tolist() == [leader]):
                break
        return Ascent(best, winner, torch.stack(traces[1:], 1), iterations, status)

    def refine(
        self, state: Any, tolerance: float, rng: Rng, progress: bool, passes: int | None = None
    ) -> tuple[Any, list[float]]:
        """Race proposals against the fit itself, round after round. Returns the fit and its ELBO after each round."""
        rule = Rule(max_iterations=30, tolerance=10 * tolerance, horizon=15, grace=3)
        trace: list[float] = []
        idle = 0
        with tqdm(desc="refining", unit=" rounds", disable=not progress, leave=False) as bar:
            while idle < PATIENCE and len(trace) < MAX_ROUNDS and (passes is None or self.passes < passes):
                before = float(state.elbo)
                state = self.ascend(concatenate([state, self.problem.propose(state, rng)]), rule, race=True).best
                trace.append(float(state.elbo))
                idle = 0 if trace[-1] - before >= max(WORTHWHILE, 100 * tolerance) else idle + 1
                bar.set_postfix_str(f"ELBO {trace[-1]:.2f}", refresh=False)
                bar.update()
        return state, trace


def _finite(elbo: Tensor) -> Tensor:
    if not elbo.isfinite().all():
        raise not_finite("ELBO")
    return elbo
