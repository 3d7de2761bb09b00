"""Results of a variational fit of a nested model."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.new import NewRows
from torchpart.models.base import Approximation, Predicted
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.predict import predict_nested
from torchpart.models.nested.tables import nested_tables
from torchpart.ops.batch import gather_rows
from torchpart.ops.mixture import log_densities, logits
from torchpart.ops.random import Rng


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

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        statistics, memberships = self.factors["statistics"], self.factors["memberships"]
        return predict_nested(
            new,
            partition,
            lambda values: self.mixture.family.log_predictive(statistics, values)[None],
            self.pi[None, None],
            self.omega[None],
            lambda groups: memberships[None, groups],
        )

    def log_likelihoods(self, draws: int, rng: Rng) -> Tensor:
        mixture, factors = self.mixture, {name: own.expand(draws, *own.shape) for name, own in self.factors.items()}
        log_omega = mixture.atom_prior.draw(factors["cluster_counts"], factors["atom_concentration"], rng)
        log_weights = gather_rows(log_omega, rng.categorical(factors["memberships"].log()))
        return log_densities(mixture.rows, mixture.family.draw(factors["statistics"], rng), log_weights)

    def density(self, points: Tensor, groups: Sequence[int]) -> Tensor:
        by_atom = self.mixture.family.log_predictive(self.factors["statistics"], points).exp()
        return self.factors["memberships"][list(groups)] @ self.omega @ by_atom.T
