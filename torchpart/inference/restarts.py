"""The restart runner: coordinate ascent from many starts at once, then moves and crossovers of the finalists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.errors import not_finite
from torchpart.inference.watcher import Watcher
from torchpart.models.optimizers import Optimizer
from torchpart.ops.batch import block_bytes, concatenate, spans, take
from torchpart.ops.placement import each_on_a_thread, lent_threads
from torchpart.ops.random import Rng

Report = Callable[[Tensor, int], None]
"""Takes every member's ELBO, and how many have stopped."""
PATIENCE, MAX_ROUNDS = 10, 60
"""A finalist's moves end after so many rounds in a row without a worthwhile gain, or after so many in all."""
PATIENCE_AFTER_A_PILOT = 3
LEAST_WORTHWHILE = 0.1
"""Of a gain in the ELBO. On a large table it is 100 times the tolerance."""
CROSSOVER_EVERY = 20
"""Rounds of moves. The finalists also cross over once all have run out of patience."""
MOST_PROPOSALS = 32
"""About how many a round makes for one finalist."""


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
        active = torch.arange(count)
        status = np.full(count, "unfinished")
        pools = active if pools is None else pools
        iterations = torch.zeros_like(active)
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


class Refinement:
    """Each finalist is a batch of one, with a random stream of its own and the `paths` of its ELBO."""

    def __init__(
        self, runner: RestartRunner, finalists: Any, rule: Rule, rngs: Sequence[Rng], patience: int = PATIENCE
    ) -> None:
        self.runner, self.rngs, self.patience = runner, rngs, patience
        self.finalists = [take(finalists, [index]) for index in range(len(finalists.elbo))]
        self.paths: list[list[float]] = [[] for _ in self.finalists]
        self.idle_rounds = [0] * len(self.finalists)
        self.worthwhile = max(LEAST_WORTHWHILE, 100 * rule.tolerance)
        self.for_moves = Rule(max_iterations=30, tolerance=10 * rule.tolerance, horizon=15, grace=2)
        self.for_crossovers = replace(self.for_moves, max_iterations=100, horizon=30, grace=5)

    def run(self, watcher: Watcher, movers: Sequence[int] | None = None, passes: float = torch.inf) -> Any:
        """Returns the finalists. Only the `movers` make moves, and no round begins once the runner has made this many
        `passes`.
        """
        movers = range(len(self.finalists)) if movers is None else movers
        with tqdm(desc="refining", unit=" rounds", disable=not watcher.progress, leave=False) as bar:
            for done in range(1, MAX_ROUNDS + 1):
                self._move([index for index in movers if self.idle_rounds[index] < self.patience])
                is_spent = self.runner.passes >= passes or done == MAX_ROUNDS
                if is_spent or done % CROSSOVER_EVERY == 0 or self._are_idle(movers):
                    self._cross_over()
                bar.set_postfix_str(f"best ELBO {max(map(_elbo, self.finalists)):.2f}", refresh=False)
                bar.update()
                watcher.tell(1, lambda: {"elbo": max(map(_elbo, self.finalists))})
                if is_spent or self._are_idle(movers):
                    break
        return concatenate(self.finalists)

    def _are_idle(self, movers: Sequence[int]) -> bool:
        return all(self.idle_rounds[index] >= self.patience for index in movers)

    def _move(self, movers: list[int]) -> None:
        """The finalists are independent, so the way in which they share the work changes no result."""
        if self.runner.problem.suits_threads and 1 < lent_threads() <= len(movers):
            each_on_a_thread(self._move_together, [[index] for index in movers])
            return
        # On a small table, a step's cost is mostly overhead, so several finalists' proposals take it together.
        for block in spans(len(movers), self.runner.block // MOST_PROPOSALS):
            self._move_together(movers[block])

    def _move_together(self, movers: list[int]) -> None:
        propose = self.runner.problem.propose
        self._race({index: propose(self.finalists[index], self.rngs[index]) for index in movers}, self.for_moves)

    def _cross_over(self) -> None:
        """Each finalist tries a part of every other that has not reached the same optimum."""
        offers = {}
        for index, finalist in enumerate(self.finalists):
            donors = [other for other in self.finalists if abs(_elbo(other) - _elbo(finalist)) >= self.worthwhile]
            if donors:
                offers[index] = concatenate([self.runner.problem.crossover(finalist, donor) for donor in donors])
        if offers:
            self._race(offers, self.for_crossovers)

    def _race(self, rivals: dict[int, Any], rule: Rule) -> None:
        """Each of these finalists races its rivals, and the winner takes its place."""
        fields = [concatenate([self.finalists[index], batch]) for index, batch in rivals.items()]
        pools = torch.repeat_interleave(torch.tensor([len(field.elbo) for field in fields]))
        winners = self.runner.ascend(concatenate(fields), rule, pools, race=True).best
        for pool, index in enumerate(rivals):
            winner = take(winners, [pool])
            has_gained = _elbo(winner) - _elbo(self.finalists[index]) >= self.worthwhile
            self.idle_rounds[index] = 0 if has_gained else self.idle_rounds[index] + 1
            self.finalists[index] = winner
            self.paths[index].append(_elbo(winner))


def _elbo(finalist: Any) -> float:
    return float(finalist.elbo)
