"""Taking the finalists of a variational fit out of their local optima, by moves and by crossovers with one another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from torchpart.inference.restarts import RestartRunner, Rule
from torchpart.ops.batch import concatenate, spans, take
from torchpart.ops.random import Rng
from torchpart.ops.threads import each_on_a_thread, lent_threads

PATIENCE, MAX_ROUNDS = 10, 60
"""A finalist's moves end after so many rounds in a row without a worthwhile gain, or after so many in all."""
PATIENCE_AFTER_A_PILOT = 3
LEAST_WORTHWHILE = 0.1
"""Of a gain in the ELBO. On a large table it is 100 times the tolerance."""
CROSSOVER_EVERY = 20
"""Rounds of moves. The finalists also cross over once all have run out of patience."""
MOST_PROPOSALS = 32
"""About how many a round makes for one finalist."""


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

    def run(self, progress: bool, movers: Sequence[int] | None = None, passes: float = torch.inf) -> Any:
        """Returns the finalists. Only the `movers` make moves, and no round begins once the runner has made this many
        `passes`.
        """
        movers = range(len(self.finalists)) if movers is None else movers
        with tqdm(desc="refining", unit=" rounds", disable=not progress, leave=False) as bar:
            for done in range(1, MAX_ROUNDS + 1):
                self._move([index for index in movers if self.idle_rounds[index] < self.patience])
                is_spent = self.runner.passes >= passes or done == MAX_ROUNDS
                if is_spent or done % CROSSOVER_EVERY == 0 or self._are_idle(movers):
                    self._cross_over()
                bar.set_postfix_str(f"best ELBO {max(map(_elbo, self.finalists)):.2f}", refresh=False)
                bar.update()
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
