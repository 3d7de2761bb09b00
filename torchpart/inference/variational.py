"""A whole variational fit, by coordinate ascent or by stochastic steps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.data.base import Data
from torchpart.inference.options import Options
from torchpart.inference.restarts import Ascent, Climber, Rule
from torchpart.inference.sharing import ByGroups, ByRestarts
from torchpart.inference.team import ALONE, Team
from torchpart.models.base import CPU, Model
from torchpart.models.climbs import Climb, Shard, Variational
from torchpart.ops.batch import concatenate
from torchpart.ops.random import Rng
from torchpart.posterior.record import Record

_RESTART_STREAM, _REFINE_STREAM, _PILOT_STREAM, _BATCH_STREAM = range(4)
REFINED_ROWS = 2 * 10**9
"""After a pilot, no round of moves on all the rows begins once the steps on them have read this many."""


class Optimisation:
    """On a large table, the search among starts and moves runs on a `pilot` sample of it."""

    def __init__(self, model: Model, data: Data, options: Options, progress: bool, team: Team = ALONE) -> None:
        assert options.seed is not None and options.max_iterations and options.tolerance is not None
        self.model, self.data, self.options, self.progress, self.team = model, data, options, progress, team
        self.seed, self.placement, self.rows = options.seed, options.placement(), len(data._frame)
        self.rule = Rule(options.max_iterations, options.tolerance, horizon=100, grace=10)
        self.pilot = model._pilot(data, self.placement, Rng(self.seed, _PILOT_STREAM))
        is_large = self.pilot is not None and len(data._group_table()) >= team.size
        by_groups = options.shard == "groups" or (options.shard == "auto" and is_large)
        self.sharded = team.size > 1 and options.method == "cavi" and by_groups
        self.climbers: list[Climber] = []
        self.refined: list[float] = []

    def run(self, start: Mapping[str, Tensor] | None = None, program: Any = None) -> Record:
        """`start` holds an earlier fit's factors; `program` is a researcher's own Pyro program."""
        restarts, last, (elbo, factors) = (
            self._svi(start, program) if self.options.method == "svi" else self._cavi(start)
        )
        arrays = {
            "trace/elbo": restarts.traces,
            "trace/refined_elbo": torch.tensor([[*self.refined, elbo]], dtype=torch.float64),
            "restarts/iterations": restarts.iterations,
            **{f"factors/{name}": factor.cpu() for name, factor in factors.items()},
        }
        facts = {
            "elbo": elbo,
            "iterations": 1 + round(sum(climber.passes * climber.problem.cost for climber in self.climbers)),
            "converged": last.status[last.winner] == "converged",
            "_restart_status": restarts.status,
        }
        return Record(self.options.in_force(), facts, arrays)

    def _cavi(self, start: Mapping[str, Tensor] | None) -> tuple[Ascent, Ascent, tuple[float, dict[str, Tensor]]]:
        problem, climber = self._whole(self.placement.dtype)
        if start is not None:
            restarts = self._restarts(climber, self.rule, problem.lift(problem.restore(start)))
            state = restarts.best
        elif self.pilot is None:
            restarts = self._restarts(climber, self.rule)
            state = restarts.best
        else:
            scout, rule = self._scout(self.pilot)
            restarts = self._restarts(scout, rule)
            found = self.pilot.factors(self._refine(scout, restarts.best, rule)[0])
            state = climber.ascend(problem.lift(problem.rescale(found)), replace(self.rule, max_iterations=30)).best
        state, self.refined = self._refine(climber, state, self.rule, REFINED_ROWS // self.rows if self.pilot else None)
        last = restarts
        if self.options.refine or self.pilot or self.placement.dtype != torch.float64:
            # float32 passes move the ELBO by more than the tolerance, so every fit ends in float64.
            if self.placement.dtype != torch.float64:
                problem, climber = self._whole(torch.float64)
            last = climber.ascend(state, self.rule)
            state = last.best
            self.refined += last.traces[0].tolist()
        return restarts, last, problem.finish(problem.factors(state), state)

    def _svi(
        self, start: Mapping[str, Tensor] | None, program: Any
    ) -> tuple[Ascent, Ascent, tuple[float, dict[str, Tensor]]]:
        exact = self.model._variational(self.data, self.placement._replace(dtype=torch.float64))
        small = self.pilot or exact
        key = (self.seed, _BATCH_STREAM)
        problem = self.model._stochastic(exact, small, self.placement, self.options.batch_rows, key, program)
        climber, rule = self._climber(problem), replace(self.rule, horizon=5, grace=2, window=3)
        last = restarts = self._restarts(climber, rule, None if start is None else problem.resume(exact.restore(start)))
        if self.options.refine:
            # Moves need exact steps to judge them, so they are made on the pilot, and must then beat the fit itself.
            scout, on_pilot = self._scout(small, tolerance=self.rule.tolerance / 1000)
            moved, _ = self._refine(scout, small.lift(small.rescale(problem.factors(restarts.best))), on_pilot)
            rivals = concatenate([problem.factors(restarts.best), exact.rescale(small.factors(moved))])
            last = climber.ascend(problem.resume(rivals), rule)
            self.refined = last.traces[last.winner].tolist()
        return restarts, last, exact.finish(problem.factors(last.best))

    def _whole(self, dtype: torch.dtype) -> tuple[Variational[Any], Climber]:
        placement, team = self.placement._replace(dtype=dtype), self.team
        if not self.sharded:
            problem = self.model._variational(self.data, placement)
            return problem, self._climber(problem)
        problem = self.model._variational(self.data, placement, Shard(team.rank, team.size, team.add))
        self.climbers.append(Climber(ByGroups(problem, lambda: self.model._variational(self.data, CPU), team)))
        return problem, self.climbers[-1]

    def _scout(self, pilot: Variational[Any], tolerance: float | None = None) -> tuple[Climber, Rule]:
        tolerance = self.rule.tolerance if tolerance is None else tolerance
        return self._climber(pilot), replace(self.rule, tolerance=tolerance * pilot.cost)

    def _climber(self, problem: Climb[Any]) -> Climber:
        self.climbers.append(Climber(problem if self.team.size == 1 else ByRestarts(problem, self.team)))
        return self.climbers[-1]

    def _restarts(self, climber: Climber, rule: Rule, state: Any = None) -> Ascent:
        if state is None:
            streams = range(self.options.restarts or 1)
            state = climber.start(
                [Rng(self.seed, _RESTART_STREAM, at, device=climber.problem.device) for at in streams]
            )
        with tqdm(total=len(state.elbo), desc="restarts", disable=not self.progress, leave=False, miniters=0) as bar:

            def report(elbos: Tensor, stopped: int) -> None:
                bar.set_postfix_str(f"best ELBO {elbos.max():.2f}", refresh=False)
                bar.update(stopped - bar.n)

            return climber.ascend(state, rule, report=report)

    def _refine(self, climber: Climber, state: Any, rule: Rule, passes: int | None = None) -> tuple[Any, list[float]]:
        if not self.options.refine:
            return state, []
        rng = Rng(self.seed, _REFINE_STREAM, device=climber.problem.device)
        return climber.refine(state, rule.tolerance, rng, self.progress, passes)
