"""How the components of some draws make up the clusters of a point estimate."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.ops.batch import gather_rows, sum_rows

NO_CLUSTER = -1


class Matching(NamedTuple):
    """A cluster can be made of several of a draw's components, or of none. The methods are for one slice."""

    clusters: Tensor  # [item] or [slice, item]: the point estimate
    owners: Tensor  # [draw, component] or [draw, slice, component]: the cluster that it is part of, or `NO_CLUSTER`
    masses: Tensor  # likewise: a Gamma draw with its number of items as the shape, for its share of that cluster

    @property
    def sizes(self) -> Tensor:
        return self.clusters.bincount()

    def at(self, index: int) -> "Matching":
        return Matching(self.clusters[index], self.owners[:, index], self.masses[:, index])

    def total(self, values: Tensor) -> Tensor:
        """From [draw, component, column] to sums [draw, cluster, column], which are 0 where a draw lacks a cluster."""
        return sum_rows(values, self.owners - NO_CLUSTER, int(self.clusters.max()) + 2)[:, 1:]

    def average(self, values: Tensor) -> Tensor:
        """Likewise, to means over each cluster's items, which are NaN where a draw lacks it."""
        return self.total(values * self.masses[..., None]) / self.total(self.masses[..., None])

    def pooled(self, parameters: Tensor, between: Callable[[Tensor], Tensor]) -> Tensor:
        """The parameters [draw, cluster, parameter] of each whole cluster. `between` is as in `Family`."""
        average = self.average(parameters)
        return average + self.average(between(parameters - gather_rows(average, self.owners.clamp(min=0))))

    @classmethod
    def one_to_one(cls, clusters: Tensor, components: Tensor, slots: int) -> "Matching":
        """As one draw, in which each cluster is one of the `components` [cluster]."""
        owners = torch.full((slots,), NO_CLUSTER).index_put((components,), torch.arange(len(components)))
        return cls(clusters, owners[None], (owners != NO_CLUSTER).double()[None])
