"""Stochastic variational inference for the nested models (Hoffman et al., 2013), through Pyro's `SVI`."""

from collections.abc import Sequence
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from torchpart.models.nested.program import NestedProgram
from torchpart.models.nested.state import Factors
from torchpart.models.optimizers import Stochastic, Tables
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng

STEPS = 20
"""In a round, after which the ELBO is computed."""
FIRST_RATE = 0.1
"""Longer steps forget, and so empty for good, the clusters that a few minibatches happen to lack."""
HALVING_ROUNDS, RESUMED_AGE = 3, 20
"""The rate falls as 1 / rounds, and is halved after the first of these. Good factors start as if after the second."""


class Round(NamedTuple):
    statistics: Tensor  # the fields of `Factors`
    cluster_sizes: Tensor
    cluster_counts: Tensor
    group_concentration: Tensor
    atom_concentration: Tensor
    age: Tensor  # [batch]: the rounds so far
    elbo: Tensor


class NestedSvi(Stochastic[Round]):
    def __init__(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: type[NestedProgram]
    ) -> None:
        (self.exact, self.small, self.judged), self.program, self.key = tables, program, key
        (self.device, self.dtype), rows = placement, self.exact.mixture.rows
        self.batch_rows = min(batch_rows, rows.count)
        self.cost = self.judged.cost + STEPS * self.batch_rows / rows.count
        self.restart_bytes = 8 * 6 * (self.batch_rows + rows.groups) * (self.exact.mixture.atoms + rows.width)
        self.start_bytes = self.small.start_bytes

    def start(self, rngs: Sequence[Rng]) -> Round:
        return self.resume(self.exact.rescale(self.small.factors(self.small.start(rngs))), age=0)

    def resume(self, factors: Factors, age: int = RESUMED_AGE) -> Round:
        like = factors.group_concentration
        return Round(*factors, torch.full_like(like, age), torch.full_like(like, -torch.inf))

    def factors(self, state: Round) -> Factors:
        return Factors(*(getattr(state, name) for name in Factors._fields))

    def step(self, state: Round) -> Round:
        """The minibatches depend on the round alone, so a restart's path does not depend on the rest of its batch."""
        rng = Rng(*self.key, int(state.age[0]), device=self.device)
        program = self.program(self.exact.mixture, self.factors(state), rng, self.dtype)
        rate = (FIRST_RATE / (1 + state.age / HALVING_ROUNDS))[:, None, None]
        with pyro.get_param_store().scope(), pyro.validation_enabled(False), torch.enable_grad():
            optimiser = pyro.optim.PyroOptim(_Natural, {"rate": rate})
            svi = pyro.infer.SVI(program.model, program.natural_guide, optimiser, pyro.infer.Trace_ELBO())
            for _ in range(STEPS):
                svi.step(program.minibatch(self.batch_rows))
            factors = Factors(*(field.detach() for field in program.guide_factors()))
        return Round(*factors, state.age + 1, self.judged.estimate_elbo(factors))


class _Natural(torch.optim.Optimizer):
    """Plain gradient descent, with a `rate` for each restart."""

    def __init__(self, parameters: list[Tensor], rate: Tensor) -> None:
        super().__init__(parameters, {"rate": rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.addcmul_(parameter.grad, group["rate"], value=-1)
