"""Results of a variational fit of a nested model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.new import NewRows
from torchpart.kernels.base import Family
from torchpart.mcmc.rounding import Rounding
from torchpart.models.base import Approximation, Predicted
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.predict import predict_nested
from torchpart.models.nested.tables import nested_tables
from torchpart.ops.batch import block_elements, gather_rows
from torchpart.ops.mixture import draw, log_densities, logits, tally
from torchpart.ops.random import Rng

MOST_DRAWS = 200
"""Of the true values behind rounded ones. A large table needs, and gets, fewer."""


class NestedApproximation(Approximation):
    def __init__(
        self, mixture: NestedMixture, factors: Mapping[str, Tensor], unrounded: Callable[[], Rounding | None]
    ) -> None:
        """`unrounded` gives the rows' `Rounding`, if any are rounded."""
        self.mixture, self.factors, self.unrounded = mixture, factors, unrounded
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

    @cached_property
    def atoms(self) -> tuple[Family, Tensor]:
        """The family and the statistics [atom, feature] of the values as they were before any rounding.

        The true values are drawn given labels from the approximation, and their statistics are averaged.
        """
        if (rounding := self.unrounded()) is None:
            return self.mixture.family, self.factors["statistics"]
        rows, slots, rng = self.mixture.rows, self.mixture.atoms, Rng(0)
        draws = min(MOST_DRAWS, max(1, 8 * block_elements(rows.device) // rounding.chain_numbers))
        coefficients, _ = self.mixture.family.expectations(self.factors["statistics"][None])
        log_weights = self.factors["row_log_weights"].expand(draws, -1, -1)
        labels = draw(rows, coefficients.repeat(draws, 1, 1), log_weights, rng.uniform((draws, rows.count))).labels
        return rounding.family, tally(rounding.settled_rows(labels, slots, rng), labels, slots)[0].mean(0)

    def tables(self, components: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> dict[str, pd.DataFrame]:
        (family, statistics), clusters, atoms = self.atoms, components["groups"], components["observations"]
        concentrations = torch.stack([self.factors["group_concentration"], self.factors["atom_concentration"]])
        return nested_tables(
            family,
            sizes,
            atoms={"estimate": family.expected_parameters(statistics[atoms])},
            weights={"estimate": self.omega[clusters][:, atoms]},
            group_weights={"estimate": self.pi[clusters]},
            concentrations={"estimate": concentrations},
        )

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        (family, statistics), memberships = self.atoms, self.factors["memberships"]
        return predict_nested(
            new,
            partition,
            lambda values: family.log_predictive(statistics, values)[None],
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
        family, statistics = self.atoms
        by_atom = family.log_predictive(statistics, points).exp()
        return self.factors["memberships"][list(groups)] @ self.omega @ by_atom.T
