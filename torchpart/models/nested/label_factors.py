"""The factors of the labels in a finished variational fit of a nested model. Rows are in their sorted order."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from torch import Tensor

from torchpart.backends.passes import draw
from torchpart.models.nested.mixture import NestedMixture
from torchpart.ops.mixture import NEGLIGIBLE_SHARE, logits
from torchpart.ops.random import Rng
from torchpart.ops.structured import Conditionals


class LabelFactors(ABC):
    def __init__(self, mixture: NestedMixture, factors: Mapping[str, Tensor]) -> None:
        self.rows, self.memberships = mixture.rows, factors["memberships"]  # [group, cluster]
        self.coefficients, _ = mixture.family.expectations(factors["statistics"][None])

    @staticmethod
    def of(mixture: NestedMixture, factors: Mapping[str, Tensor]) -> "LabelFactors":
        return (_MeanField if "row_log_weights" in factors else _Structured)(mixture, factors)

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
