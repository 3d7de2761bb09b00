"""The things that a grouped mixture clusters: rows, or units whose repeated measures are collapsed to their sums."""

from functools import cached_property

import torch
from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.kernels.base import Kernel
from torchpart.models.base import Placement
from torchpart.models.division import divide
from torchpart.models.pairs import Pair
from torchpart.models.split_merge import Items
from torchpart.ops.batch import block_elements, count_labels, spans
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows


class GroupedItems:
    def __init__(self, kernel: Kernel, data: GroupedData, placement: Placement) -> None:
        self.data, self.family = data, kernel._family(data._variables, placement.device)
        values, group = data._variables.values, data._group
        if data._roles.unit is None:
            self.rows = Rows(values, group, self.family.features, *placement)
        else:
            featurize = kernel._family(data._variables, torch.device("cpu")).features
            blocks = spans(len(values), block_elements(values.device) // featurize(values[:1]).shape[1])
            sums = torch.zeros(int(data._item.max()) + 1, featurize(values[:1]).shape[1], dtype=torch.float64)
            for block in blocks:
                sums.index_add_(0, data._item[block], featurize(values[block]))
            self.rows = Rows(sums, group[data._first_rows()], lambda sums: sums, *placement)
        self.sizes = count_labels(self.rows.group, self.rows.groups)  # [group]
        # Sequential allocation holds every chain's features at once, and gains little where clusters are large.
        self.divides = self.rows.count <= 2000 and self.rows.count * self.rows.width <= 50_000

    def collapse(self, per_row: Tensor) -> Tensor:
        """From [row, column] in the table's order to sums [item, column] in the order of `rows`."""
        device = self.rows.device
        sums = torch.zeros(self.rows.count, per_row.shape[1], dtype=torch.float64, device=device)
        return sums.index_add_(0, self.data._item.to(device), per_row.to(device))[self.rows.order]

    @cached_property
    def coordinates(self) -> Tensor:
        """[item, coordinate]: the mean of its rows'."""
        points = self.family.coordinates(self.data._variables.values.to(self.rows.device))
        return self.collapse(points) / self.collapse(torch.ones_like(points[:, :1]))

    def for_split_merge(self, rows: Rows, coordinates: Tensor, chains: int) -> Items:
        blocks = rows.blocks(chains * rows.width, streamed=True)
        vector = rows.group.expand(chains, -1)
        return Items(self.family, rows.features, lambda index: coordinates[..., index, :], blocks, vector, rows.groups)

    def divide(self, rows: Rows, labels: Tensor, slots: int, rng: Rng, ordered: bool) -> tuple[Tensor, Tensor]:
        """Labels proposed by `division.divide`, and its log ratio [chain] but for their prior."""
        features, group = rows.features(slice(None)).double(), rows.group.expand(len(labels), 1, 1, -1)
        features = features.expand(len(labels), -1, -1)[:, None]
        move = divide(self.family, features, Pair.draw(labels[:, None], slots, rng, ordered), group, rng, rows.groups)
        return move.labels[:, 0], move.log_ratio(self.family)[:, 0]

    def chain_bytes(self, slots: int) -> int:
        return 8 * (
            (24 + 12 * self.rows.width * self.divides) * self.rows.count
            + slots * (40 * self.rows.width + 30 * self.rows.groups + 3 * slots)
        )
