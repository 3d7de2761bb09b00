"""The nested mixture, bound to a data set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

from torch import Tensor

from torchpart.backends.passes import blocks_to_switch
from torchpart.collapsed.predictives.base import Predictive
from torchpart.collapsed.predictives.families import predictive_of
from torchpart.kernels.family import Family
from torchpart.moves.split_merge import Items
from torchpart.ops.rows import Rows
from torchpart.priors.weights import Weights

Prior = TypeVar("Prior", bound=Weights)


@dataclass(frozen=True)
class NestedMixture(Generic[Prior]):
    """Group j joins cluster S_j ~ π, and its row i takes atom M_ij ~ ω[S_j] (equations 1 to 3).

    Here a `cluster` is always a cluster of groups; a cluster of observations is an `atom`.
    """

    rows: Rows
    family: Family
    group_prior: Prior  # on π
    atom_prior: Prior  # on each ω_k

    @property
    def atoms(self) -> int:
        return self.atom_prior.size

    @property
    def clusters(self) -> int:
        return self.group_prior.size

    def traces(self, group_concentration: Tensor, atom_concentration: Tensor) -> dict[str, Tensor]:
        of_groups = self.group_prior.traces("group", group_concentration)
        return of_groups | self.atom_prior.traces("atom", atom_concentration)

    def items(self, rows: Rows, vector: Tensor, vectors: int) -> Items:
        """For a split-merge move on these `rows`, which take their labels from a `vector` [chain, row] of weights."""
        blocks = blocks_to_switch(rows, len(vector))
        return Items(self.family, rows.features, self.coordinates.__getitem__, blocks, vector, vectors)

    @cached_property
    def coordinates(self) -> Tensor:
        return self.family.coordinates(self.rows.values)

    @cached_property
    def predictive(self) -> Predictive:
        return predictive_of(self.family, self.rows.count)
