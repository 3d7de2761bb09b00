"""A nested model of your own: fiSAN, with a prior on its Dirichlet concentration b in place of a fixed value.

Run this file, or name it to the command line: torchpart fit config.toml --plugin examples/new_nested_model.py
"""

from collections.abc import Mapping

import torch
from torch import Tensor

import torchpart as tp

STEP = 0.7
"""The standard deviation of a proposed change in log b."""


@tp.register
class AdaptiveSAN(tp.NestedModel):
    name = "adaptive_san"
    sparsity: tp.Gamma = tp.Gamma(2, 40)

    def draw_parameters(self, chains: int, atoms: int, rng: tp.Rng) -> dict[str, Tensor]:
        shapes = torch.full((chains,), self.sparsity.shape, dtype=torch.float64, device=rng.device)
        return {"b": rng.gamma(shapes) / self.sparsity.rate}

    def dirichlet_shapes(self, state: Mapping[str, Tensor], atoms: int) -> Tensor:
        return state["b"][:, None].expand(-1, atoms)

    def update_parameters(
        self, state: Mapping[str, Tensor], counts: Tensor, rows: int, rng: tp.Rng
    ) -> dict[str, Tensor]:
        """A random-walk Metropolis step on log b."""
        both = torch.stack([state["b"], state["b"] * (STEP * rng.normal(state["b"].shape)).exp()])
        each, total = both[..., None, None], counts.shape[2] * both[..., None]
        of_atoms = ((counts + each).lgamma() - each.lgamma()).sum((2, 3))
        of_totals = (total.lgamma() - (counts.sum(2) + total).lgamma()).sum(2)
        now, proposed = of_atoms + of_totals + self.sparsity.shape * both.log() - self.sparsity.rate * both
        return {"b": torch.where(rng.accept(proposed - now), both[1], both[0])}


if __name__ == "__main__":
    print(tp.check_model(AdaptiveSAN(max_atoms=6)))
    data = tp.GroupedData.from_frame(tp.simulate("fisan_multivariate", rows_per_group=40), "group")
    fit = tp.fit(AdaptiveSAN(), data, seed=0)
    print(fit, fit.table("hyperparameters"), sep="\n")
