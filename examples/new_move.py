"""A move of your own, added to the sweep of a built-in model: a random walk on the HDP's concentration.

Run this file, or name it to the command line: torchpart fit config.toml --plugin examples/new_move.py
"""

from typing import Any

import torch
from torch import Tensor

import torchpart as tp

STEP = 0.8
"""The standard deviation of a proposed change in log α."""


@tp.register
class WalkingHDP(tp.HDP):
    name = "walking_hdp"

    def moves(self, sampler: Any) -> list[tp.Move]:
        return [*super().moves(sampler), tp.Move("walk", self.walk, every=2)]

    def walk(self, state: Any, rng: tp.Rng, phase: Any) -> Any:
        """A Metropolis step with the groups' weights integrated out. α is [chain, 1]."""
        old = state.concentration
        new = old * (STEP * rng.normal(old.shape)).exp()
        is_accepted = rng.accept(self.log_posterior(new, state) - self.log_posterior(old, state))
        return state._replace(concentration=torch.where(is_accepted[:, None], new, old))

    def log_posterior(self, alpha: Tensor, state: Any) -> Tensor:
        """Of log α, given the top weights and the counts [chain, group, atom], up to a constant."""
        prior = self.concentration
        assert isinstance(prior, tp.Gamma)
        shapes = (alpha * state.log_weights.exp()).clamp(min=1e-300)[:, None]
        of_cells = ((state.counts + shapes).lgamma() - shapes.lgamma()).sum(2)
        by_group = of_cells + alpha.lgamma() - (alpha + state.counts.sum(2)).lgamma()
        return by_group.sum(1) + (prior.shape * alpha.log() - prior.rate * alpha)[:, 0]


if __name__ == "__main__":
    data = tp.GroupedData.from_frame(tp.simulate("fisan_multivariate", rows_per_group=40), "group")
    fit = tp.fit(WalkingHDP(), data, seed=0)
    print(fit, fit.acceptance(), sep="\n")
