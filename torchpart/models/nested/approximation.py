"""Results of a variational fit of a nested model."""

from collections.abc import Iterator, Mapping

import pandas as pd
import torch
from torch import Tensor

from torchpart.models.base import Approximation
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.tables import nested_tables
from torchpart.ops.mixture import logits


class NestedApproximation(Approximation):
    def __init__(self, mixture: NestedMixture, factors: Mapping[str, Tensor]) -> None:
        self.mixture, self.factors = mixture, factors
        batched = {name: factor[None] for name, factor in factors.items()}
        self.pi = mixture.group_prior.expected_weights(batched["cluster_sizes"], batched["group_concentration"])[0, 0]
        self.omega = mixture.atom_prior.expected_weights(batched["cluster_counts"], batched["atom_concentration"])[0]

    def probabilities(self, partition: str) -> Iterator[tuple[Tensor, Tensor]]:
        rows, factors = self.mixture.rows, self.factors
        if partition == "groups":
            yield torch.arange(rows.groups), factors["memberships"]
            return
        coefficients, _ = self.mixture.family.expectations(factors["statistics"][None])
        for block in rows.blocks(self.mixture.atoms):
            yield rows.order[block], logits(rows, block, coefficients, factors["row_log_weights"][None])[0].softmax(-1)

    def tables(self, components: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> dict[str, pd.DataFrame]:
        family, clusters, atoms = self.mixture.family, components["groups"], components["observations"]
        concentrations = torch.stack([self.factors["group_concentration"], self.factors["atom_concentration"]])
        return nested_tables(
            family,
            sizes,
            atoms={"estimate": family.expected_parameters(self.factors["statistics"][atoms])},
            weights={"estimate": self.omega[clusters][:, atoms]},
            group_weights={"estimate": self.pi[clusters]},
            concentrations={"estimate": concentrations},
        )

    def density(self, points: Tensor) -> Tensor:
        by_atom = self.mixture.family.log_predictive(self.factors["statistics"], points).exp()
        return self.factors["memberships"] @ self.omega @ by_atom.T
