"""The things that a grouped mixture clusters: rows, or units whose repeated measures are collapsed to their sums."""

from functools import cached_property

import torch
from torch import Tensor

from torchpart.backends.passes import blocks_to_switch
from torchpart.collapsed.predictives.base import Predictive
from torchpart.collapsed.predictives.families import predictive_of
from torchpart.data.design import Design
from torchpart.data.grouped import GroupedData
from torchpart.kernels.base import Kernel
from torchpart.moves.imputation import latent_values
from torchpart.moves.split_merge import Items
from torchpart.ops.batch import add_at_, block_elements, count_labels, spans
from torchpart.ops.placement import Placement
from torchpart.ops.rows import Rows

SPLIT_MERGE_OFTEN, SPLIT_MERGE_SELDOM, MANY_ITEMS = 2, 16, 1000
"""The sweeps from one of the tensor engine's split-merge moves to the next. On many items, few are accepted."""


class GroupedItems:
    def __init__(
        self,
        kernel: Kernel,
        data: GroupedData,
        placement: Placement,
        *,
        design: Design | None = None,
        vector: Tensor | None = None,
    ) -> None:
        """`design` is that of the groups' own regressions. Each row takes its `vector` of weights, or its group's."""
        kernel, steps = kernel._unrounded(data._variables)
        self.data, self.family = data, kernel._family(data._variables, placement.device)
        self.values = kernel._filled_inputs(data._variables)  # with a first guess in each gap
        self.design, group = design, data._group if vector is None else vector
        values = self.values
        if data._roles.unit is None:
            self.rows = Rows(values, group, self.family.features, placement)
        else:
            featurize = kernel._family(data._variables, torch.device("cpu")).features
            blocks = spans(len(values), block_elements(values.device) // featurize(values[:1]).shape[1])
            sums = torch.zeros(int(data._item.max()) + 1, featurize(values[:1]).shape[1], dtype=torch.float64)
            for block in blocks:
                sums.index_add_(0, data._item[block], featurize(values[block]))
            self.rows = Rows(sums, group[data._first_rows()], lambda sums: sums, placement)
        self.sizes = count_labels(self.rows.group, self.rows.groups)  # [group]
        self.every = SPLIT_MERGE_SELDOM if self.rows.count > MANY_ITEMS else SPLIT_MERGE_OFTEN
        item = None if data._roles.unit is None else data._item
        seen = kernel._inputs(data._variables) if self.design is None else values  # a regression sums its gaps out
        self.latent = latent_values(self.family, self.rows, seen, values, item, steps)

    @cached_property
    def predictive(self) -> Predictive:
        return predictive_of(self.family, len(self.data._variables.values))

    def sum_by_item(self, per_row: Tensor) -> Tensor:
        """From [row, column] in the table's order to sums [item, column] in the order of `rows`."""
        device = self.rows.device
        sums = torch.zeros(self.rows.count, per_row.shape[1], dtype=torch.float64, device=device)
        return add_at_(sums, 0, self.data._item.to(device), per_row.to(device))[self.rows.order]

    @cached_property
    def coordinates(self) -> Tensor:
        """[item, coordinate]: the mean of its rows'."""
        points = self.family.coordinates(self.values.to(self.rows.device))
        return self.sum_by_item(points) / self.sum_by_item(torch.ones_like(points[:, :1]))

    def for_split_merge(self, rows: Rows, coordinates: Tensor, chains: int) -> Items:
        blocks = blocks_to_switch(rows, chains)
        vector = rows.group.expand(chains, -1)
        return Items(self.family, rows.features, lambda index: coordinates[..., index, :], blocks, vector, rows.groups)

    def chain_bytes(self, slots: int) -> int:
        tables = slots * (40 * self.rows.width + 30 * self.rows.groups + 3 * slots)
        return 8 * (24 * self.rows.count + tables) + self.latent.chain_bytes
