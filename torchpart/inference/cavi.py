"""A whole variational fit."""

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.data.base import Data
from torchpart.inference.options import Options
from torchpart.inference.restarts import Climber, Rule
from torchpart.models.base import Model
from torchpart.ops.random import Rng
from torchpart.posterior.record import Record

_RESTART_STREAM, _REFINE_STREAM = 0, 1


def run_cavi(model: Model, data: Data, options: Options, progress: bool) -> Record:
    assert options.seed is not None and options.tolerance is not None
    placement = options.placement()
    climber = Climber(model._variational(data, placement))
    rule = Rule(options.max_iterations, options.tolerance, horizon=100, grace=10)
    rngs = [Rng(options.seed, _RESTART_STREAM, index, device=placement.device) for index in range(options.restarts)]
    with tqdm(total=options.restarts, desc="restarts", disable=not progress, leave=False, miniters=0) as bar:

        def report(elbos: Tensor, stopped: int) -> None:
            bar.set_postfix_str(f"best ELBO {elbos.max():.2f}", refresh=False)
            bar.update(stopped - bar.n)

        restarts = climber.ascend(climber.start(rngs), rule, report=report)

    state, status = restarts.best, restarts.status[restarts.winner]
    refined: list[float] = []
    if options.refine:
        rng = Rng(options.seed, _REFINE_STREAM, device=placement.device)
        state, refined = climber.refine(state, options.tolerance, rng, progress)
    if options.refine or placement.dtype != torch.float64:
        # float32 passes move the ELBO by more than the tolerance, so every fit ends in float64.
        if placement.dtype != torch.float64:
            climber.problem = model._variational(data, placement._replace(dtype=torch.float64))
        last = climber.ascend(state, rule)
        state, status = last.best, last.status[0]
        refined += last.traces[0].tolist()
    elbo, factors = climber.problem.finish(state)

    arrays = {
        "trace/elbo": restarts.traces,
        "trace/refined_elbo": torch.tensor([[*refined, elbo]], dtype=torch.float64),
        "restarts/iterations": restarts.iterations,
        **{f"factors/{name}": factor.cpu() for name, factor in factors.items()},
    }
    facts = {"elbo": elbo, "iterations": climber.passes + 1, "converged": status == "converged"}
    return Record(options.in_force(), {**facts, "_restart_status": restarts.status}, arrays)
