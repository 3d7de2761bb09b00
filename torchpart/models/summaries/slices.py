"""Results for the same units partitioned in several slices: views or times."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchpart.data.base import Data, Names
from torchpart.data.multiview import UnitData
from torchpart.data.new import NewUnits
from torchpart.data.panel import PanelData
from torchpart.data.stacked import StackedPanel
from torchpart.models.summaries.base import BySlice, Matching, completed, log_densities
from torchpart.models.summaries.tables import (
    Axis,
    atoms_table,
    by_slice_table,
    gaps_table,
    intervals,
    long_table,
    with_distinct_names,
)
from torchpart.moves.latent import settled_statistics
from torchpart.moves.sampler import Draws
from torchpart.moves.views import Views
from torchpart.ops.batch import block_elements, count_labels, gather_rows, spans
from torchpart.ops.rand_index import rand_indices
from torchpart.ops.random import Rng


def between_slices(data: UnitData, clusters: Tensor) -> pd.DataFrame:
    """The Rand indices of every two slices' point estimates."""
    rows = [rand_indices(estimate, clusters) for estimate in clusters]
    other = data.slices.rename(columns=lambda name: f"other_{name}")
    return long_table([data.slices, other], **{key: torch.stack([row[key] for row in rows]) for key in rows[0]})


def edge_ids(data: UnitData, edges: Sequence[tuple[int, int]]) -> pd.DataFrame:
    ids = data.slices.iloc[:, 0]
    ends = {end: ids.iloc[[edge[at] for edge in edges]] for at, end in enumerate(("from", "to"))}
    return pd.DataFrame({end: names_at_end.reset_index(drop=True) for end, names_at_end in ends.items()})


def flows(data: UnitData, clusters: Tensor, edges: Sequence[tuple[int, int]]) -> pd.DataFrame:
    """The cross-table of the point estimates at the two ends of each edge, without its empty cells."""
    size = int(clusters.max()) + 1
    first, second = torch.tensor(edges, dtype=torch.int64).view(-1, 2).T
    cells = count_labels(clusters[first] * size + clusters[second], size**2).view(-1, size, size)
    numbers = np.arange(1, size + 1)
    shares = cells / cells.sum(2, keepdim=True)
    axes: list[Axis] = [edge_ids(data, edges), {"from_cluster": numbers}, {"to_cluster": numbers}]
    table = long_table(axes, units=cells.long(), share=shares)
    return table[table["units"] > 0].reset_index(drop=True)


def moves(data: Data, labels: Mapping[str, Tensor]) -> pd.DataFrame:
    """For a panel, however it was fitted: the chance that a unit is not with the most of its last time's companions.

    Where the panel was fitted as rows, a unit that lacks either row has no such chance.
    """
    panel = data.as_given
    assert isinstance(panel, PanelData)
    if isinstance(data, StackedPanel):
        drawn = labels["observations"].new_full((len(labels["observations"]), len(panel.slices), len(panel)), -1)
        drawn[:, *panel.cells_of_rows] = labels["observations"]
    else:
        drawn = labels["units"]
    chances = []
    for before, after in pairwise(drawn.unbind(1)):
        is_there = (before[0] >= 0) & (after[0] >= 0)
        chances.append(torch.full(is_there.shape, torch.nan, dtype=torch.float64))
        if is_there.any():
            chances[-1][is_there] = _has_left(before[:, is_there].long(), after[:, is_there].long()).double().mean(0)
    probability = torch.stack(chances) if chances else torch.empty(0, len(panel))
    return by_slice_table(panel.units, panel.slices.iloc[1:], probability=probability)


def _has_left(before: Tensor, after: Tensor) -> Tensor:
    """[draw, unit]. Its own cluster has the most of the others unless another has as many as it has with the unit."""
    size = int(max(before.max(), after.max())) + 2
    cells = count_labels(before * size + after, size**2)
    own = cells.gather(1, before * size + after)
    first, second = (top.gather(1, before) for top in cells.unflatten(1, (size, size)).topk(2).values.unbind(2))
    return second.where(own == first, first) >= own


def by_slice(data: UnitData, tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """Some slices' tables end to end, under a first column that names the slice."""
    ids = data.slices.iloc[np.repeat(list(tables), [len(table) for table in tables.values()])].reset_index(drop=True)
    return with_distinct_names(pd.concat([ids, pd.concat(tables.values(), ignore_index=True)], axis=1))


def imputed_table(data: UnitData, draws: dict[int, Tensor], codes: Names = ()) -> pd.DataFrame:
    """`draws` has, for each slice, [draw, missing value], in the order of the rows and then the variables."""
    tables = {at: gaps_table(data.units, data.slice_variables[at], data.values[at], draws[at], codes) for at in draws}
    return by_slice(data, tables)


class ViewDraws:
    """Atoms drawn again given some draws' labels, and what follows from them."""

    def __init__(self, views: Views, draws: Draws, slots: int, rng: Rng) -> None:
        self.views, self.labels, self.rng = views, draws.labels["units"], rng
        filled, size = draws.traces["filled"], 32 * block_elements(views.device) // views.chain_bytes(1)
        labels = self.labels
        blocks = [views.draw_atoms(labels[at].long(), filled[at], slots, rng) for at in spans(len(filled), size)]
        by_batch = [torch.cat(pieces).unbind(1) for pieces in zip(*blocks, strict=True)]
        self.atoms: dict[int, Tensor] = {}  # for each view, [draw, slot, feature]
        for batch, by_view in zip(views.batches, by_batch, strict=True):
            self.atoms.update(zip(batch.members, by_view, strict=True))
        self.families = list(views.families)
        for batch, gaps in zip(views.batches, filled.split(views.gaps, 1), strict=True):
            for place, view in enumerate(batch.members):
                self._unround(view, gaps[:, batch.row_view[batch.cells // batch.row_values.shape[1]] == place], slots)

    def _unround(self, view: int, filled: Tensor, slots: int) -> None:
        """Where a view's values are rounded, take atoms and densities of the true ones. `filled` is [draw, gap]."""
        data = self.views.data
        kernel, steps = self.views.kernels[view].without_rounding(data.slice_variables[view])
        if not steps.any():
            return
        family = self.families[view] = kernel.checked_family(data.slice_variables[view], steps.device)
        if not (present := ~data.values[view].isnan().all(1)).any():
            return
        values, labels, blocks = self.views.inputs[view][present], self.labels[:, view, present].long(), []
        for block in spans(len(labels), 4 * block_elements(steps.device) // (len(values) * self.atoms[view].shape[2])):
            start = values.repeat(block.stop - block.start, 1, 1)
            start[:, values.isnan()] = filled[block]
            blocks.append(settled_statistics(family, values, start, steps, labels[block], slots, self.rng))
        self.atoms[view] = family.draw(torch.cat(blocks), self.rng)

    def atoms_table(self, matching: Matching) -> pd.DataFrame:
        tables = {}
        for view, family in enumerate(self.families):
            draws = matching.at(view).pooled(family.parameters(self.atoms[view]), family.between)
            tables[view] = atoms_table(family.parameter_names, matching.at(view).sizes, intervals(draws))
        return by_slice(self.views.data, tables)

    def imputed(self) -> pd.DataFrame:
        draws = {}
        for view, (family, values) in enumerate(zip(self.families, self.views.inputs, strict=True)):
            rows = values.isnan().any(1)
            gappy, labels, atoms = values[rows], self.labels[:, view, rows].long(), self.atoms[view]
            blocks = spans(len(labels), block_elements(values.device) // max(1, len(gappy) * atoms.shape[2]))
            drawn = [family.impute(gather_rows(atoms[block], labels[block]), gappy, self.rng) for block in blocks]
            draws[view] = torch.cat([whole[:, gappy.isnan()] for whole in drawn])
        return imputed_table(self.views.data, draws, [name for one in self.families for name in one.coded_columns])

    def evidence(self, new: NewUnits) -> BySlice:
        """Gives the log densities [draw, unit, slot] of some new units in a view."""
        for family, values in zip(self.families, new.values, strict=True):
            family.check(values)
        return lambda units, view: log_densities(self.families[view], self.atoms[view], new.values[view][units])

    def draw_values(self, new: NewUnits, units: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        by_view = [
            completed(family, self.atoms[view], labels[..., view], new.values[view][units], rng)
            for view, family in enumerate(self.families)
        ]
        return torch.cat(by_view, 2)

    def densities(self, shares: Tensor, points: Tensor) -> Iterator[Tensor]:
        """Of a new unit in each view, where it takes each slot with probability `shares` [draw, view, slot]."""
        for view, family in enumerate(self.families):
            by_atom = log_densities(family, self.atoms[view], self.views.inputs_of(view, points)).exp().mT
            yield (shares[:, view, None] @ by_atom)[:, 0]


def tracks(clusters: Tensor) -> Tensor:
    """Renumber each time's clusters so that the most units keep their number. An unmatched one gets a new number."""
    numbered = clusters.numpy().copy()
    used = int(clusters[0].max()) + 1
    for time in range(1, len(numbered)):
        (earlier, index), now = np.unique(numbered[time - 1], return_inverse=True), numbered[time]
        overlap = np.zeros((now.max() + 1, len(earlier)))
        np.add.at(overlap, (now, index), 1)
        numbers = np.full(len(overlap), -1)
        for cluster, carried in zip(*linear_sum_assignment(overlap, maximize=True), strict=True):
            numbers[cluster] = earlier[carried] if overlap[cluster, carried] else -1
        new = np.flatnonzero(numbers < 0)
        numbers[new] = used + np.arange(len(new))
        used = used + len(new)
        numbered[time] = numbers[now]
    return torch.from_numpy(numbered)
