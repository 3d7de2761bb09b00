"""A model of your own: a sparse finite mixture in each group, on shared atoms.

There are more atoms than the data need. Each group's weights are Dirichlet(e, ..., e), and the prior on e favours small
values, which empty the atoms that are not needed.

Run this file, or name it to the command line: torchpart fit config.toml --plugin examples/new_model.py
"""

from collections.abc import Mapping

import torch
from torch import Tensor

import torchpart as tp

STEP = 0.5
"""The standard deviation of a proposed change in log e."""


@tp.register
class SparseMixture(tp.Model):
    name = "sparse_mixture"
    max_clusters: int = 10
    sparsity: tp.Gamma = tp.Gamma(2, 20)

    def draw_weights(self, chains: int, groups: int, rng: tp.Rng) -> dict[str, Tensor]:
        no_counts = torch.zeros(chains, groups, self.max_clusters, dtype=torch.float64, device=rng.device)
        e = rng.gamma(no_counts[:, 0, 0] + self.sparsity.shape) / self.sparsity.rate
        return {"e": e, "log_weights": rng.log_dirichlet(no_counts + e[:, None, None])}

    def update_weights(self, state: Mapping[str, Tensor], counts: Tensor, rng: tp.Rng) -> dict[str, Tensor]:
        """A random-walk Metropolis step on log e with the weights integrated out, and then the weights."""
        proposal = state["e"] * (STEP * rng.normal(state["e"].shape)).exp()
        is_accepted = rng.accept(self.log_posterior(proposal, counts) - self.log_posterior(state["e"], counts))
        e = torch.where(is_accepted, proposal, state["e"])
        return {"e": e, "log_weights": rng.log_dirichlet(counts + e[:, None, None])}

    def log_posterior(self, e: Tensor, counts: Tensor) -> Tensor:
        """Of log e [chain], up to a constant."""
        each, total = e[:, None, None], self.max_clusters * e[:, None]
        by_group = ((counts + each).lgamma() - each.lgamma()).sum(2) + total.lgamma() - (counts.sum(2) + total).lgamma()
        return by_group.sum(1) + self.sparsity.shape * e.log() - self.sparsity.rate * e


if __name__ == "__main__":
    print(tp.check_model(SparseMixture()))
    data = tp.GroupedData.from_frame(tp.simulate("fisan_multivariate", rows_per_group=40), "group")
    fit = tp.fit(SparseMixture(), data, seed=0)
    print(fit, fit.table("hyperparameters"), sep="\n")
