"""What every fit offers, whatever the model and the method."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.archive import FORMAT_VERSION
from torchpart.data.base import Data
from torchpart.errors import InputError, unknown
from torchpart.models.base import Model, Partition
from torchpart.models.tables import long_table, with_distinct_names
from torchpart.posterior import folder
from torchpart.posterior.record import Record
from torchpart.posterior.summary import Summary
from torchpart.settings import one_of

LOSSES = ("vi", "binder")
MAX_SIMILARITY_ITEMS = 25_000
FULL = 0.9
"""A truncation counts as full once this share of it is in use."""

Entry = TypeVar("Entry")


class Fit(ABC):
    """The result of `fit` or `load`. `model` has every default filled in. Tensors are on the CPU."""

    def __init__(self, model: Model, data: Data, record: Record) -> None:
        self.model, self.data, self._record = model, data, record

    def partition(self, name: str, loss: str = "vi") -> pd.DataFrame:
        """The point estimate: the items' ids, `cluster` (from 1, largest first) and its `probability`."""
        items = _look_up("partition", name, self._partitions).items
        clusters, probabilities = self._estimate(name, one_of(*LOSSES)("loss", loss))
        ours = pd.DataFrame({"cluster": clusters.long().numpy() + 1, "probability": probabilities.numpy()})
        return with_distinct_names(pd.concat([items, ours], axis=1))

    def probabilities(self, name: str) -> Tensor:
        """[item, cluster]: each item's probability of each cluster of `partition(name)`.

        A row falls short of 1 by the probability of clusters that the point estimate does not have.
        """
        _look_up("partition", name, self._partitions)
        return self._probabilities(name)

    def labels(self, name: str) -> Tensor:
        """Integer labels [chain, draw, item], from 0. A variational fit has one chain and one draw: the estimate."""
        return _look_up("partition", name, self._record.section("labels"))

    def trace(self, name: str) -> Tensor:
        """A recorded quantity, [chain, draw, ...]; for a variational fit, [restart, iteration]."""
        return _look_up("trace", name, self._record.section("trace"))

    def similarity(self, name: str) -> Tensor:
        """[item, item]: the probability that two items share a cluster."""
        count = len(_look_up("partition", name, self._partitions).items)
        if count > MAX_SIMILARITY_ITEMS:
            raise InputError(
                f"the similarity matrix of {count:,} items would take {8 * count**2 / 2**30:.0f} GiB; the limit is "
                f"{MAX_SIMILARITY_ITEMS:,} items. Use probabilities({name!r}) instead."
            )
        return self._similarity(name)

    def table(self, name: str) -> pd.DataFrame:
        """One of the model's tables of parameters, such as `atoms` or `weights`, in the data's own units."""
        return _look_up("table", name, self._tables).copy()

    def density(self, grid: Any) -> pd.DataFrame:
        """Each group's posterior predictive `density` at the points of `grid`, one row for each group and point.

        `grid` is a frame with the data's value columns, or an array [point] or [point, variable], in the data's units.
        """
        variables = self.data._variables
        points = variables.encode(grid)
        return long_table([self.data._group_table(), variables.decode(points)], **self._density(points))

    @abstractmethod
    def diagnostics(self) -> pd.DataFrame:
        """The evidence behind `converged`."""

    def summary(self) -> Summary:
        sizes = {name: self._sizes(name).tolist() for name in self._partitions}
        return Summary(
            format_version=FORMAT_VERSION,
            model=self.model.name,
            method=self._record.inference["method"],
            data=self.data._describe(),
            clusters={name: len(of_partition) for name, of_partition in sizes.items()},
            cluster_sizes=sizes,
            **deepcopy({key: fact for key, fact in self._record.facts.items() if not key.startswith("_")}),
        )

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the run's folder. One that already holds a run is refused unless `force` is true."""
        folder.check_free(Path(path), force, self.data._source)
        tables = {**{name: self.partition(name) for name in self._partitions}, **self._tables}
        folder.write(Path(path), self.model, self.data, self._record, tables, self.summary())

    def __repr__(self) -> str:
        summary = self.summary()
        return "\n".join([str(summary), *(f"  warning: {message}" for message in summary["warnings"])])

    @cached_property
    def _partitions(self) -> dict[str, Partition]:
        return self.model._partitions(self.data)

    def _estimate(self, name: str, loss: str) -> tuple[Tensor, Tensor]:
        """Each item's cluster, from 0, and its probability."""
        return self._record.arrays[f"estimate/{name}"], self._record.arrays[f"probability/{name}"]

    def _sizes(self, name: str) -> Tensor:
        return torch.bincount(self._record.arrays[f"estimate/{name}"].long())

    def _truncation_warnings(self, used: dict[str, int]) -> Iterator[str]:
        for name, (_, limit, key) in self._partitions.items():
            if used[name] >= FULL * limit:
                yield (
                    f"The {name} fill {used[name]} of the {limit} clusters that model.{key} allows, so that limit may "
                    f"be shaping the result. Raise model.{key} and fit again."
                )

    @property
    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def _probabilities(self, name: str) -> Tensor: ...

    @abstractmethod
    def _similarity(self, name: str) -> Tensor: ...

    @abstractmethod
    def _density(self, points: Tensor) -> dict[str, Tensor]:
        """Columns of the density table, each [group, point]."""


def _look_up(kind: str, name: str, entries: dict[str, Entry]) -> Entry:
    if name not in entries:
        raise unknown(kind, name, entries)
    return entries[name]
