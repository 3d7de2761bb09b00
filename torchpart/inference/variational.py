"""A whole variational fit, by coordinate ascent or by stochastic steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.inference.options import Options
from torchpart.inference.process_group import SINGLE_PROCESS, ByGroups, ByRestarts, ProcessGroup
from torchpart.inference.restarts import PATIENCE, PATIENCE_AFTER_A_PILOT, Ascent, Refinement, RestartRunner, Rule
from torchpart.inference.watcher import Watcher
from torchpart.models.bound import Bound
from torchpart.models.optimizers import Optimizer, Shard, Tables, Variational
from torchpart.ops.batch import concatenate, take
from torchpart.ops.placement import CPU, Placement, threads_for_compiled_loops
from torchpart.ops.random import Rng
from torchpart.results.modes import Finalist
from torchpart.storage.record import Record

_RESTART_STREAM, _REFINE_STREAM, _PILOT_STREAM, _BATCH_STREAM, _JUDGE_STREAM = range(5)
PILOT_ROWS = 30_000
"""A table more than twice this long gets a pilot of about this length."""
JUDGED_ROWS = 500_000
"""Likewise, of the sample on which SVI's progress is judged."""
REFINED_ROWS = 10**9
"""After a pilot, no round of moves on all the rows begins once the steps on them have read this many."""
SETTLING_STEPS = 30
"""The most that the pilot's finalists take on all the rows, before the best is picked for moves there."""


class _Outcome(NamedTuple):
    restarts: Ascent
    last: Ascent  # with a pool for each finalist
    paths: list[list[float]]  # each finalist's ELBO after the restarts
    finalists: list[Finalist]


class Optimisation:
    """The restarts compete in separate pools, whose winners are the finalists.

    On a large table, the search among starts and moves runs on a `pilot` sample of it.
    """

    def __init__(
        self, bound: Bound, options: Options, watcher: Watcher, processes: ProcessGroup = SINGLE_PROCESS
    ) -> None:
        assert options.seed is not None and options.max_iterations and options.tolerance is not None and options.family
        self.bound, self.options, self.watcher, self.processes = bound, options, watcher, processes
        self.seed, self.family, self.placement = options.seed, options.family, options.placement()
        self.rule = Rule(options.max_iterations, options.tolerance, horizon=100, grace=10)
        self.pilot = self._on_a_sample(self.placement, PILOT_ROWS, _PILOT_STREAM)
        is_large = self.pilot is not None and len(bound.data.group_table()) >= processes.size
        by_groups = options.shard == "groups" or (options.shard == "auto" and is_large)
        self.sharded = processes.size > 1 and options.method == "cavi" and by_groups
        self.runners: list[RestartRunner] = []

    def run(self, start: Mapping[str, Tensor] | None = None, program: Any = None) -> tuple[Record, list[Finalist]]:
        """`start` holds an earlier fit's factors, and `program` is the user's own. The best finalist comes first."""
        is_stochastic = self.options.method == "svi"
        restarts, last, paths, finalists = self._svi(start, program) if is_stochastic else self._cavi(start)
        order = sorted(range(len(finalists)), key=lambda index: -finalists[index].elbo)
        best = finalists[order[0]]
        self.watcher.tell(1, lambda: {"elbo": float(best.elbo)})
        arrays = {
            "trace/elbo": restarts.traces,
            "trace/refined_elbo": torch.tensor([[*paths[order[0]], best.elbo]], dtype=torch.float64),
            "restarts/iterations": restarts.iterations,
            **{f"factors/{name}": factor for name, factor in best.factors.items()},
        }
        facts = {
            "elbo": best.elbo,
            "iterations": len(order) + round(sum(runner.passes * runner.problem.cost for runner in self.runners)),
            "converged": last.status[last.winners[order[0]]] == "converged",
            "_restart_status": restarts.status,
        }
        return Record(self.options.in_force(), facts, arrays), [finalists[index] for index in order]

    def _cavi(self, start: Mapping[str, Tensor] | None) -> _Outcome:
        problem, runner = self._whole(self.placement.dtype)
        if start is not None:
            restarts = self._restarts(runner, self.rule, problem.lift(problem.restore(start)))
            state = restarts.best
        elif self.pilot is None:
            restarts = self._restarts(runner, self.rule)
            state = restarts.best
        else:
            on_pilot = self._runner(self.pilot)
            rule = replace(self.rule, tolerance=self.rule.tolerance * self.pilot.cost)
            restarts = self._restarts(on_pilot, rule)
            found = problem.rescale(self.pilot.factors(self._refine(on_pilot, restarts.best, rule)[0]))
            state = runner.ascend(problem.lift(found), replace(self.rule, max_iterations=SETTLING_STEPS)).best
        state, paths = self._refine(runner, state, self.rule, is_large=self.pilot is not None)
        last = restarts
        if self.options.refine or self.pilot or self.placement.dtype != torch.float64:
            # float32 passes move the ELBO by more than the tolerance, so every fit ends in float64.
            if self.placement.dtype != torch.float64:
                problem, runner = self._whole(torch.float64)
            last = runner.ascend(state, self.rule)
            state, paths = last.best, [before + after for before, after in zip(paths, _paths(last), strict=True)]
        states = [take(state, [index]) for index in range(len(state.elbo))]
        return _Outcome(restarts, last, paths, [_finalist(problem, problem.factors(one), one) for one in states])

    def _svi(self, start: Mapping[str, Tensor] | None, program: Any) -> _Outcome:
        precise = self.placement._replace(dtype=torch.float64)
        exact = self.bound.variational(self.family, precise)
        small, judge = self.pilot or exact, self._on_a_sample(precise, JUDGED_ROWS, _JUDGE_STREAM) or exact
        tables = Tables(exact, small, judge)
        kind = self.bound.program_type(program, self.family)
        key = (self.seed, _BATCH_STREAM)
        problem = self.bound.stochastic(tables, self.placement, self.options.batch_rows, key, kind)
        runner = self._runner(problem)
        rule = replace(self.rule, horizon=5, grace=2, window=3)
        last = restarts = self._restarts(runner, rule, None if start is None else problem.resume(exact.restore(start)))
        finalists = len(restarts.winners)
        paths: list[list[float]] = [[]] * finalists
        if self.options.refine:
            # Moves need exact steps to judge them, so they are made on the pilot, and must then beat the fit itself.
            on_pilot = replace(self.rule, tolerance=self.rule.tolerance / 1000 * small.cost)
            lifted = small.lift(small.rescale(problem.factors(last.best)))
            moved, _ = self._refine(self._runner(small), lifted, on_pilot)
            rivals = concatenate([problem.factors(last.best), exact.rescale(small.factors(moved))])
            last = runner.ascend(problem.resume(rivals), rule, torch.arange(finalists).repeat(2))
            paths = _paths(last)
        factors = problem.factors(last.best)
        return _Outcome(restarts, last, paths, [_finalist(exact, take(factors, [index])) for index in range(finalists)])

    def _on_a_sample(self, placement: Placement, rows: int, stream: int) -> Variational[Any] | None:
        return self.bound.on_a_sample(self.family, placement, rows, Rng(self.seed, stream))

    def _whole(self, dtype: torch.dtype) -> tuple[Variational[Any], RestartRunner]:
        placement, processes = self.placement._replace(dtype=dtype), self.processes
        if not self.sharded:
            problem = self.bound.variational(self.family, placement)
            return problem, self._runner(problem)
        shard = Shard(processes.rank, processes.size, processes.add)
        problem = self.bound.variational(self.family, placement, shard)
        by_groups = ByGroups(problem, lambda: self.bound.variational(self.family, CPU), processes)
        self.runners.append(RestartRunner(by_groups))
        return problem, self.runners[-1]

    def _runner(self, problem: Optimizer[Any]) -> RestartRunner:
        self.runners.append(RestartRunner(problem if self.processes.size == 1 else ByRestarts(problem, self.processes)))
        return self.runners[-1]

    def _restarts(self, runner: RestartRunner, rule: Rule, state: Any = None) -> Ascent:
        if state is None:
            streams = range(self.options.restarts or 1)
            state = runner.start([Rng(self.seed, _RESTART_STREAM, at, device=runner.problem.device) for at in streams])
        pools = torch.arange(len(state.elbo)) % (self.options.finalists or 1)
        is_quiet = not self.watcher.progress
        with tqdm(total=len(state.elbo), desc="restarts", disable=is_quiet, leave=False, miniters=0) as bar:

            def report(elbos: Tensor, stopped: int) -> None:
                bar.set_postfix_str(f"best ELBO {elbos.max():.2f}", refresh=False)
                bar.update(stopped - bar.n)
                self.watcher.tell(1, lambda: {"elbo": float(elbos.max())})

            with threads_for_compiled_loops(runner.problem.compiled):
                return runner.ascend(state, rule, pools, report=report)

    def _refine(
        self, runner: RestartRunner, state: Any, rule: Rule, is_large: bool = False
    ) -> tuple[Any, list[list[float]]]:
        """The finalists and their paths. On all the rows of a large table, the best alone makes moves."""
        finalists = range(len(state.elbo))
        if not self.options.refine:
            return state, [[] for _ in finalists]
        rngs = [Rng(self.seed, _REFINE_STREAM, index, device=runner.problem.device) for index in finalists]
        refinement = Refinement(runner, state, rule, rngs, PATIENCE_AFTER_A_PILOT if is_large else PATIENCE)
        if is_large:
            best = int(state.elbo.argmax())
            passes = REFINED_ROWS // len(self.bound.data.frame)
            return refinement.run(self.watcher, [best], passes), refinement.paths
        with threads_for_compiled_loops(runner.problem.compiled):
            return refinement.run(self.watcher), refinement.paths


def _paths(ascent: Ascent) -> list[list[float]]:
    return [ascent.traces[winner, : ascent.iterations[winner]].tolist() for winner in ascent.winners]


def _finalist(problem: Variational[Any], factors: Any, state: Any = None) -> Finalist:
    elbo, named = problem.finish(factors, state)
    return Finalist(elbo, {name: factor.cpu() for name, factor in named.items()})
