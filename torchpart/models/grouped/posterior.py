"""Results from draws of a grouped mixture."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchpart.models.base import Draws, Matching, Posterior
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.tables import (
    Axis,
    atoms_table,
    hyperparameters_table,
    intervals,
    long_table,
    numbered,
    relabelled,
    with_distinct_names,
)
from torchpart.ops.batch import block_elements, spans
from torchpart.ops.mixture import count, tally
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows

TABLES = ("atoms", "weights", "hyperparameters", "cluster_counts", "cluster_sizes", "local_clusters", "paths")


class GroupedPosterior(Posterior):
    weights: Tensor
    """[draw, group, atom]. The model draws them from `counts`, and may add `more_tables`."""

    def __init__(
        self,
        items: GroupedItems,
        some: Draws,
        every: Draws,
        slots: int,
        hyperparameters: Mapping[str, Tensor],
        rng: Rng,
        rows_of: Callable[[slice], Rows] | None = None,
    ) -> None:
        """`rows_of` gives the rows as some of the draws see them, where that differs from draw to draw."""
        self.items, self.every, self.hyperparameters = items, every, hyperparameters
        self.more_tables: dict[str, pd.DataFrame] = {}
        rows, labels, atoms, counts = items.rows, some.labels["observations"], [], []
        for block in spans(len(labels), 4 * block_elements(rows.device) // max(4 * rows.count, slots * rows.width)):
            statistics, own = tally(rows_of(block) if rows_of else rows, labels[block][:, rows.order].long(), slots)
            atoms.append(items.family.draw(statistics, rng))
            counts.append(own)
        self.atoms, self.counts = torch.cat(atoms), torch.cat(counts)

    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]:
        (clusters, components), data, rows = matchings["observations"], self.items.data, self.items.rows
        sizes, family = clusters.bincount(), self.items.family
        by_group = count(rows, clusters[rows.order][None], len(sizes))[0].long()
        axes: list[Axis] = [data._group_table(), numbered("cluster", sizes)]
        # Within each group, the clusters that it has are numbered afresh, largest first.
        local = by_group.argsort(dim=1, descending=True, stable=True).argsort(1)[
            rows.in_table_order(rows.group), clusters
        ]
        tables = {
            "atoms": atoms_table(family, sizes, intervals(relabelled(family.parameters(self.atoms), components))),
            "weights": long_table(axes, **intervals(relabelled(self.weights.mT, components).mT)),
            "hyperparameters": hyperparameters_table(self.hyperparameters),
            "cluster_counts": self._cluster_counts(),
            "cluster_sizes": long_table(axes, size=by_group),
            "local_clusters": long_table([data._item_table()], cluster=clusters + 1, local_cluster=local + 1),
        }
        if data._roles.unit is not None:
            tables["paths"] = self._paths(clusters + 1)
        return tables | self.more_tables

    def densities(self, points: Tensor) -> Iterator[Tensor]:
        by_atom = (self.atoms @ self.items.family.features(points).T).exp()  # [draw, atom, point]
        for weights in self.weights.unbind(1):
            yield (weights[:, None] @ by_atom)[:, 0]

    def _cluster_counts(self) -> pd.DataFrame:
        """The posteriors of the number of clusters and, where the model has it, of components."""
        found = []
        for quantity, trace in (("clusters", "observations_clusters"), ("components", "components")):
            if trace in self.every.traces:
                values, counts = self.every.traces[trace].unique(return_counts=True)
                columns = {"value": values.long().numpy(), "probability": counts.numpy() / int(counts.sum())}
                found.append(pd.DataFrame({"quantity": quantity, **columns}))
        return pd.concat(found, ignore_index=True)

    def _paths(self, clusters: Tensor) -> pd.DataFrame:
        """One row for each unit, with its cluster in each group's column."""
        data, rows = self.items.data, self.items.rows
        ids = data._item_table().iloc[:, [-1]]
        unit, distinct = pd.factorize(ids.iloc[:, 0])
        table = np.zeros((len(distinct), rows.groups), dtype=np.int64)
        table[unit, rows.in_table_order(rows.group).numpy()] = clusters.numpy()
        cells = pd.DataFrame(table, columns=[str(group) for group in data._group_ids], dtype="Int64")
        return with_distinct_names(
            pd.concat([ids.drop_duplicates().reset_index(drop=True), cells.mask(cells == 0)], axis=1)
        )
