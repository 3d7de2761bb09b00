"""Results of a variational fit of a nested model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchpart.backends.passes import draw, log_densities, tally
from torchpart.data.grouped import GroupedData
from torchpart.data.new import NewRows
from torchpart.kernels.family import Family, log_predictive
from torchpart.models.nested.mixture import Factors, NestedMixture
from torchpart.models.nested.posterior import NestedPredictor, nested_tables, predict_nested
from torchpart.models.summaries.base import BLOCK, Approximation, Predicted
from torchpart.models.summaries.base import log_densities as summed_out
from torchpart.models.summaries.tables import imputed_rows, intervals
from torchpart.moves.latent import Latent
from torchpart.ops.batch import block_elements, gather_rows, label_dtype, spans
from torchpart.ops.mixture import NEGLIGIBLE_SHARE, Conditionals, logits
from torchpart.ops.random import Rng

MOST_DRAWS = 200
"""Of the true values behind rounded ones, or of atoms for a new row with gaps. A large table needs, and gets, fewer."""
INTERVAL_DRAWS, FEWEST_INTERVAL_DRAWS, INTERVAL_NUMBERS = 1000, 40, 2**24
"""Intervals come from draws of the parameters' factors: fewer, if they would hold more than this many numbers."""
BAND_POINTS = 64
"""The bands of densities are worked out for this many points at a time."""


class LabelFactors(ABC):
    def __init__(self, mixture: NestedMixture, factors: Mapping[str, Tensor]) -> None:
        self.rows, self.memberships = mixture.rows, factors["memberships"]  # [group, cluster]
        self.coefficients, _ = mixture.family.expectations(factors["statistics"][None])

    @abstractmethod
    def marginals(self, index: slice | Tensor) -> Tensor:
        """[row, atom], for some rows."""

    @abstractmethod
    def log_weights(self, clusters: Tensor) -> Tensor:
        """[draw, group, atom]: those of each group's rows, given the groups' labels [draw, group]."""

    def similarity(self, index: Tensor) -> Tensor:
        """[row, row]: the probability that two of these rows share an atom, but for the diagonal."""
        marginals = self.marginals(index)
        return marginals @ marginals.T

    def draw_clusters(self, draws: int, rng: Rng) -> Tensor:
        return rng.categorical(self.memberships.log().expand(draws, -1, -1))

    def draw_labels(self, clusters: Tensor, rng: Rng) -> Tensor:
        coefficients = self.coefficients.repeat(len(clusters), 1, 1)
        uniforms = rng.uniform((len(clusters), self.rows.count))
        return draw(self.rows, coefficients, self.log_weights(clusters), uniforms).labels


class _MeanField(LabelFactors):
    def __init__(self, mixture: NestedMixture, factors: Mapping[str, Tensor]) -> None:
        super().__init__(mixture, factors)
        self.row_log_weights = factors["row_log_weights"][None]

    def marginals(self, index: slice | Tensor) -> Tensor:
        return logits(self.rows, index, self.coefficients, self.row_log_weights)[0].softmax(-1)

    def log_weights(self, clusters: Tensor) -> Tensor:
        return self.row_log_weights.expand(len(clusters), -1, -1)


class _Structured(LabelFactors):
    def __init__(self, mixture: NestedMixture, factors: Mapping[str, Tensor]) -> None:
        super().__init__(mixture, factors)
        counts, concentration = factors["cluster_counts"][None], factors["atom_concentration"][None]
        self.log_omega = mixture.atom_prior.expected_log_weights(counts, concentration)

    def marginals(self, index: slice | Tensor) -> Tensor:
        return self._conditionals(index).marginals(self.memberships[self.rows.group[index]])[0]

    def log_weights(self, clusters: Tensor) -> Tensor:
        return self.log_omega[0, clusters]

    def similarity(self, index: Tensor) -> Tensor:
        """The rows of one group are independent only given its cluster."""
        table, group = super().similarity(index), self.rows.group[index]
        is_in_doubt = self.memberships.amax(1) < 1 - NEGLIGIBLE_SHARE
        for doubtful in (is_in_doubt & (group.bincount(minlength=len(is_in_doubt)) > 1)).nonzero()[:, 0]:
            places = (group == doubtful).nonzero()[:, 0]
            conditionals = self._conditionals(index[places]).each()[0]  # [row, cluster, atom]
            # Scaled so that the product of two rows weights each cluster by its ρ.
            scaled = (conditionals * self.memberships[doubtful, :, None].sqrt()).flatten(1)
            table[places[:, None], places] = scaled @ scaled.T
        return table

    def _conditionals(self, index: slice | Tensor) -> Conditionals:
        return Conditionals.of(self.rows, index, self.coefficients, self.log_omega)


class _Parameters(NamedTuple):
    """Draws from their factors."""

    atoms: Tensor  # [draw, atom, feature]
    omega: Tensor  # [draw, cluster, atom]
    pi: Tensor  # [draw, cluster]
    concentrations: Tensor  # [draw, 2]


class NestedApproximation(Approximation):
    global_factors = Factors._fields

    def __init__(
        self,
        data: GroupedData,
        mixture: NestedMixture,
        factors: Mapping[str, Tensor],
        unrounded: Callable[[], Latent | None],
    ) -> None:
        """`unrounded` gives the rows' `Latent` values, if any are rounded."""
        factors = {name: factor.to(mixture.rows.device) for name, factor in factors.items()}
        self.data, self.mixture, self.factors, self.unrounded = data, mixture, factors, unrounded
        self.labels = _MeanField(mixture, factors) if "row_log_weights" in factors else _Structured(mixture, factors)
        batched = {name: factor[None] for name, factor in factors.items()}
        self.pi = mixture.group_prior.expected_weights(batched["cluster_sizes"], batched["group_concentration"])[0, 0]
        self.omega = mixture.atom_prior.expected_weights(batched["cluster_counts"], batched["atom_concentration"])[0]

    def with_factors(self, factors: Mapping[str, Tensor]) -> "NestedApproximation":
        return NestedApproximation(self.data, self.mixture, factors, self.unrounded)

    def probabilities(self, partition: str) -> Iterator[tuple[Tensor, Tensor]]:
        rows = self.mixture.rows
        if partition == "groups":
            yield torch.arange(rows.groups, device=rows.device), self.labels.memberships
            return
        for block in rows.blocks(self.mixture.atoms + self.mixture.clusters):
            yield rows.order[block], self.labels.marginals(block)

    def chances(self, partition: str, items: Tensor, components: Tensor) -> Tensor:
        if partition == "groups":
            return self.labels.memberships.cpu()[items, components]
        rows = self.mixture.rows
        found = torch.empty(len(items), dtype=torch.float64)
        for block in spans(len(items), block_elements(rows.device) // (sum(self.omega.shape) + rows.width)):
            table = self.labels.marginals(rows.host_position[items[block]].to(rows.device))
            found[block] = table.gather(1, components[block, None].to(rows.device))[:, 0].cpu()
        return found

    def similarity(self, partition: str, items: Tensor) -> Tensor:
        if partition == "groups":
            return (self.labels.memberships[items] @ self.labels.memberships[items].T).fill_diagonal_(1)
        return self.labels.similarity(self.mixture.rows.position[items]).fill_diagonal_(1)

    def draw_labels(self, partitions: Sequence[str], draws: int, rng: Rng) -> dict[str, Tensor]:
        mixture, rows = self.mixture, self.mixture.rows
        drawn: dict[str, list[Tensor]] = {"groups": [], "observations": []}
        numbers = rows.groups * max(mixture.clusters, mixture.atoms) + rows.count * ("observations" in partitions)
        for block in spans(draws, block_elements(rows.device) // numbers):
            clusters = self.labels.draw_clusters(block.stop - block.start, rng)
            drawn["groups"].append(clusters.to(label_dtype(mixture.clusters)))
            if "observations" in partitions:
                labels = self.labels.draw_labels(clusters, rng).to(label_dtype(mixture.atoms))
                drawn["observations"].append(rows.in_table_order(labels))
        return {name: torch.cat(drawn[name]) for name in partitions}

    @cached_property
    def atoms(self) -> tuple[Family, Tensor]:
        """The family and the statistics [atom, feature] of the values as they were before any rounding.

        The true values are drawn given labels from the approximation, and their statistics are averaged.
        """
        if (latent := self.unrounded()) is None:
            return self.mixture.family, self.factors["statistics"]
        rows, slots, rng = self.mixture.rows, self.mixture.atoms, Rng(0)
        draws = min(MOST_DRAWS, max(1, 8 * block_elements(rows.device) // latent.chain_numbers))
        labels = self.labels.draw_labels(self.labels.draw_clusters(draws, rng), rng)
        filled = None if rows.gaps is None else self._impute(labels[:, self._gappy_rows], rng)
        return latent.family, tally(latent.settled_rows(labels, slots, rng, filled), labels, slots)[0].mean(0)

    @cached_property
    def _gappy_rows(self) -> Tensor:
        """Their places among the sorted rows, in the table's order."""
        return self.mixture.rows.position[self.data.variables.values.isnan().any(1)]

    def _impute(self, labels: Tensor, rng: Rng) -> Tensor:
        """[draw, gap], given the `labels` [draw, row] of the rows with gaps."""
        family, gaps, drawn = self.mixture.family, self.mixture.rows.gaps, []
        assert gaps is not None
        values = gaps.host_values[gaps.host_values.isnan().any(1)]
        for block in labels.split(max(1, block_elements(labels.device) // (len(values) * self.mixture.rows.width))):
            atoms = family.draw(self.factors["statistics"].expand(len(block), -1, -1), rng)
            drawn.append(family.impute(gather_rows(atoms, block), values, rng)[:, values.isnan()])
        return torch.cat(drawn)

    def _imputed(self) -> dict[str, pd.DataFrame]:
        if self.mixture.rows.gaps is None:
            return {}
        rng, rows = Rng(0), self._gappy_rows
        room = INTERVAL_NUMBERS // (len(rows) * self.mixture.rows.width)
        draws = min(INTERVAL_DRAWS, max(FEWEST_INTERVAL_DRAWS, room))
        shares = torch.cat([self.labels.marginals(block) for block in rows.split(2**14)]).cumsum(1)
        labels = torch.searchsorted(shares[:, :-1].contiguous(), rng.uniform((len(rows), draws))).T
        return imputed_rows(self.data, self._impute(labels, rng), self.mixture.family.coded_columns)

    def _log_predictive(self, values: Tensor) -> Tensor:
        """[1, row, atom]. That of a row with gaps is a mean over draws of the atoms."""
        (family, statistics), is_gappy = self.atoms, values.isnan().any(1)
        found = log_predictive(family, statistics, family.blanked(values))
        if is_gappy.any():
            atoms = family.draw(statistics.expand(MOST_DRAWS, -1, -1), Rng(0))
            for rows in is_gappy.nonzero()[:, 0].split(max(1, BLOCK // atoms[..., 0].numel())):
                found[rows] = summed_out(family, atoms, values[rows]).logsumexp(0) - math.log(MOST_DRAWS)
        return found[None]

    def _repeated_factors(self, draws: int) -> dict[str, Tensor]:
        return {name: factor.expand(draws, *factor.shape) for name, factor in self.factors.items()}

    def _draw_parameters(self, atoms: Tensor | slice, rng: Rng, most: int = INTERVAL_DRAWS) -> _Parameters:
        """With the coefficients of these `atoms` alone."""
        (family, statistics), mixture = self.atoms, self.mixture
        numbers = statistics[atoms].numel() + self.omega.numel()
        draws = min(most, max(FEWEST_INTERVAL_DRAWS, INTERVAL_NUMBERS // numbers))
        factors = self._repeated_factors(draws)
        mean_alpha, mean_beta = factors["group_concentration"], factors["atom_concentration"]
        alpha = mixture.group_prior.draw_from_factor(mean_alpha, 1, rng)
        beta = mixture.atom_prior.draw_from_factor(mean_beta, mixture.clusters, rng)
        coefficients = family.draw(statistics[atoms].expand(draws, -1, -1), rng)
        omega = mixture.atom_prior.draw(factors["cluster_counts"], mean_beta, rng).exp()
        pi = mixture.group_prior.draw(factors["cluster_sizes"], mean_alpha, rng).exp()[:, 0]
        return _Parameters(coefficients, omega, pi, torch.stack([alpha, beta], 1))

    def tables(self, components: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> dict[str, pd.DataFrame]:
        (family, statistics), clusters, atoms = self.atoms, components["groups"], components["observations"]
        concentrations = torch.stack([self.factors["group_concentration"], self.factors["atom_concentration"]])
        drawn = self._draw_parameters(atoms, Rng(0))
        columns = (
            (family.parameters(drawn.atoms), family.expected_parameters(statistics[atoms])),
            (drawn.omega[:, clusters][..., atoms], self.omega[clusters][:, atoms]),
            (drawn.pi[:, clusters], self.pi[clusters]),
            (drawn.concentrations, concentrations),
        )
        estimates = [intervals(draws) | {"estimate": mean} for draws, mean in columns]
        return nested_tables(family, sizes, estimates) | self._imputed()

    def predict(self, new: NewRows, partition: str) -> Iterator[Predicted]:
        weights = (self.pi[None, None], self.omega[None], lambda groups: self.factors["memberships"][None, groups])
        return predict_nested(new, partition, self._log_predictive, *weights)

    def predictor(self, draws: int, rng: Rng) -> tuple[NestedPredictor, int]:
        atoms, omega, pi, _ = self._draw_parameters(slice(None), rng, min(draws, INTERVAL_DRAWS))
        clusters = self.draw_labels(["groups"], len(atoms), rng)["groups"]
        return NestedPredictor(self.atoms[0], atoms, omega, pi[:, None], clusters), len(atoms)

    def log_likelihoods(self, draws: int, rng: Rng) -> Tensor:
        mixture = self.mixture
        factors = self._repeated_factors(draws)
        log_omega = mixture.atom_prior.draw(factors["cluster_counts"], factors["atom_concentration"], rng)
        log_weights = gather_rows(log_omega, self.labels.draw_clusters(draws, rng))
        return log_densities(mixture.rows, mixture.family.draw(factors["statistics"], rng), log_weights)

    def density(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        family = self.atoms[0]
        memberships = self.labels.memberships[list(groups)]
        rng = Rng(0)
        density = memberships @ self.omega @ self._log_predictive(points)[0].exp().T
        drawn = self._draw_parameters(slice(None), rng)
        draws = torch.arange(len(drawn.atoms))
        # Groups that are sure of one cluster have the same band, which is worked out once.
        clusters = torch.searchsorted(memberships.cumsum(1)[:, :-1].contiguous(), _evenly(len(draws), len(groups)))
        distinct, which = clusters.unique(dim=0, return_inverse=True)
        lower, upper = density.new_empty(2, len(distinct), len(points))
        for block in spans(len(points), BAND_POINTS):
            by_cluster = drawn.omega @ summed_out(family, drawn.atoms, points[block]).exp().mT  # [draw, cluster, point]
            for at, labels in enumerate(distinct):
                band = intervals(by_cluster[draws, labels])
                lower[at, block], upper[at, block] = band["lower"], band["upper"]
        return {"density": density, "lower": lower[which], "upper": upper[which]}


def _evenly(draws: int, groups: int) -> Tensor:
    """[group, draw]: evenly spaced numbers in place of uniform ones."""
    return ((torch.arange(draws, dtype=torch.float64) + 0.5) / draws).repeat(groups, 1)
