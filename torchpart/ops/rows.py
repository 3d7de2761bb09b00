"""The rows of a grouped table, laid out for passes over the data."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.batch import block_elements, label_dtype, select, spans
from torchpart.ops.gaps import Gaps
from torchpart.ops.placement import Placement

MAX_STORED_FEATURES = 2**25
"""A table with more has its features worked out afresh for each block of a pass."""

Derived = TypeVar("Derived")


class Rows:
    """Rows sorted by group, with no padding, and the features in which a kernel's log density is linear.

    Every per-row tensor that a pass takes or returns is in this sorted order.
    """

    def __init__(
        self, values: Tensor, group: Tensor, featurize: Callable[[Tensor], Tensor], placement: Placement
    ) -> None:
        """`values` are [row, variable]. `group` [row] is on the CPU, and numbered from 0 without gaps."""
        device, dtype = placement
        order = group.argsort(stable=True)
        self.count = len(group)
        self.groups = int(group.max()) + 1
        self.sizes = group.bincount()  # on the CPU
        self.device, self.dtype, self._featurize = device, dtype, featurize
        self.host_position = torch.empty_like(order).scatter_(0, order, torch.arange(self.count))
        self.order = order.to(device)
        self.position = self.host_position.to(device)
        self.values = values.to(device).index_select(0, self.order)
        self.group = group.to(device).index_select(0, self.order)
        self.gaps: Gaps | None = None
        self.width = featurize(self.values[:1]).shape[1]
        self.by_chain = False
        self.is_stored = self.count * self.width <= MAX_STORED_FEATURES
        self._of_groups: dict[Any, Any] = {}
        self._of_features: dict[Any, Any] = {}

    def of_groups(self, build: Callable[..., Derived], *arguments: Any) -> Derived:
        """`build(self, *arguments)`, made once for these rows and all their copies. It may read only the groups."""
        return self._remembered(self._of_groups, build, arguments)

    def of_features(self, build: Callable[..., Derived], *arguments: Any) -> Derived:
        """Likewise for what depends on the features or the gaps, and so is made again for a copy."""
        return self._remembered(self._of_features, build, arguments)

    def in_table_order(self, per_row: Tensor) -> Tensor:
        return select(per_row, self.position)

    def kept_labels(self, labels: Tensor, slots: int) -> Tensor:
        """As a draw keeps them: in the table's order, and in the smallest type."""
        return self.in_table_order(labels.to(label_dtype(slots)))

    def features(self, index: slice | Tensor) -> Tensor:
        """[row, feature] for some of the rows, or [batch, row, feature] after `with_features`."""
        return self._all_features[..., index, :] if self.is_stored else self.fresh_features(index)

    def fresh_features(self, index: slice | Tensor) -> Tensor:
        """The same, for a back end that keeps them in its own layout, so that they need not be stored twice."""
        return self._featurize(self.values[..., index, :]).to(self.dtype)

    def log_densities(self, index: slice | Tensor, coefficients: Tensor) -> Tensor:
        """[batch, row, atom] for some of the rows. A chain that has its own features has a run of the batch."""
        features = self.features(index).expand(-1 if self.by_chain else 1, -1, -1)
        by_chain = coefficients.mT.to(self.dtype).unflatten(0, (len(features), -1))
        found = (features[:, None] @ by_chain).flatten(0, 1)
        return found if self.gaps is None else self.gaps.mend(found, index, coefficients)

    def expected_features(self, block: slice, coefficients: Tensor, shares: Tensor) -> Tensor:
        """[batch, atom, feature]: a block's features, summed with the rows' `shares` [batch, row, atom]."""
        if self.gaps is None:
            return shares.to(self.dtype).mT @ self.features(block)
        of_whole_rows = shares.to(self.dtype).mT @ self.features(block).masked_fill(self.gaps.is_gappy[block, None], 0)
        return of_whole_rows + self.gaps.expected_features(block, coefficients, shares)

    def lacking(self, family: Any, values: Tensor, item: Tensor | None = None) -> "Rows":
        """The same, but for the gaps in the table's `values`. With units, `item` [row] says whose each row is.

        Its `features` are still those of the filled rows. Only `log_densities` and `expected_features` allow for gaps.
        """
        if not values.isnan().any():
            return self
        position = self.host_position if item is None else self.host_position[item]
        return self.with_gaps(Gaps(family, values, position, self.device))

    def with_gaps(self, gaps: Gaps) -> "Rows":
        rows = self._copy()
        rows.gaps = gaps
        return rows

    @property
    def stacked(self) -> Tensor:
        """All the features, [chain or 1, row, feature]."""
        return self._all_features if self.by_chain else self._all_features[None]

    def with_features(self, features: Tensor) -> "Rows":
        """The same rows with `features` [batch, row, feature] that differ by chain, such as those of residuals."""
        rows = self._copy()
        rows._all_features, rows.is_stored, rows.width = features.to(self.dtype), True, features.shape[2]
        rows.by_chain = True
        return rows

    def with_values(self, values: Tensor) -> "Rows":
        """The same for `values` [batch, row, variable]. Those of a large table become features a block at a time."""
        if self.is_stored:
            return self.with_features(self._featurize(values))
        rows = self._copy()
        rows.values, rows.by_chain = values, True
        vars(rows).pop("_all_features", None)
        return rows

    def blocks(self, numbers_per_row: int) -> Iterator[slice]:
        """Slices of the rows, each small enough to work on with `numbers_per_row` numbers for every row."""
        # A wide table gets longer blocks than fit the cache, since thin matrix products are slower still.
        size = max(block_elements(self.device) // (numbers_per_row + self.width), min(self.width, 256))
        return spans(self.count, size)

    @cached_property
    def group_starts(self) -> np.ndarray:
        """[group + 1]: each group's first row."""
        return np.concatenate([[0], self.sizes.cumsum(0).numpy()])

    @cached_property
    def longest(self) -> int:
        """The rows of the largest group."""
        return int(self.sizes.max())

    @cached_property
    def _all_features(self) -> Tensor:
        return self._featurize(self.values).to(self.dtype)

    def _copy(self) -> "Rows":
        rows = copy(self)
        rows._of_features = {}
        return rows

    def _remembered(self, memory: dict[Any, Any], build: Callable[..., Derived], arguments: tuple[Any, ...]) -> Derived:
        if (build, arguments) not in memory:
            memory[build, arguments] = build(self, *arguments)
        return memory[build, arguments]
