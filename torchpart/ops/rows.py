"""The rows of a grouped table, laid out for passes over the data, with any missing values summed out."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.batch import add_at_, block_elements, label_dtype, select, spans
from torchpart.ops.placement import Placement
from torchpart.ops.random import LOG_ZERO

FEWEST_ALIKE = 64
"""Fewer rows than this with one number of gaps are worked on with those that have more."""
DONORS = 256
"""The rows among which `nearest_fill` looks."""
MAX_STORED_FEATURES = 2**25
"""A table with more has its features worked out afresh for each block of a pass."""

Derived = TypeVar("Derived")


class _Alike(NamedTuple):
    """Rows with about as many gaps as each other, in the order of their items."""

    most_gaps: int
    rows: Tensor
    item: Tensor
    host_item: np.ndarray


class Gaps:
    """All the rows of the items that have a gap. Those that have no values at all add nothing to a log density."""

    def __init__(self, family: Any, values: Tensor, item: Tensor, device: torch.device) -> None:
        """`family` is a `Family`. `values` [row, input] and each row's `item` are on the CPU."""
        missing = values.isnan()
        is_gappy = torch.zeros(int(item.max()) + 1, dtype=torch.bool).index_fill_(0, item[missing.any(1)], True)
        rows = (is_gappy[item] & ~family.lacks_all(missing)[:, 0]).nonzero()[:, 0]
        self.is_empty = is_gappy.index_fill(0, item[rows], False).to(device)  # [item]: whether it has no values
        rows = rows[item[rows].argsort(stable=True)]
        self.family = family
        self.is_gappy = is_gappy.to(device)
        self.rows = rows.to(device)
        self.values = values[rows][None].to(device)  # [chain or 1, row, input]
        self.host_values, self.host_item = values, item
        gaps, fewest, self.alike = missing[rows].sum(1), 0, []
        for most in gaps.unique().tolist():
            places = ((fewest <= gaps) & (gaps <= most)).nonzero()[:, 0]
            if len(places) >= FEWEST_ALIKE or most == gaps.max():
                of_places, fewest = item[rows[places]], most + 1
                self.alike.append(_Alike(most, places.to(device), of_places.to(device), of_places.numpy()))

    def shifted(self, shifts: Tensor) -> "Gaps":
        """With each chain's `shifts` [chain, row, input] added to the table's values."""
        gaps = copy(self)
        gaps.values = self.values + shifts.index_select(1, self.rows)
        return gaps

    def mend(self, log_densities: Tensor, index: slice | Tensor, coefficients: Tensor) -> Tensor:
        """The `log_densities` [batch, item, atom] of some items, with those of the ones with gaps replaced."""
        log_densities = log_densities.masked_fill(self.is_gappy[index, None], 0)
        for places, of_rows in self._log_densities(index, coefficients):
            add_at_(log_densities, 1, places, of_rows.to(log_densities.dtype))
        return log_densities

    def expected_features(self, index: slice, coefficients: Tensor, shares: Tensor) -> Tensor:
        """[batch, atom, feature]: those of the items with gaps, summed with their `shares` [batch, item, atom].

        Under an atom, a row's expected features given its values are the gradient of the log density of those values.
        """
        total = torch.zeros_like(coefficients)
        with torch.enable_grad():
            coefficients = coefficients.detach().requires_grad_()
            for places, of_rows in self._log_densities(index, coefficients):
                total += torch.autograd.grad(of_rows, coefficients, shares.index_select(1, places).double())[0]
        return total

    def _log_densities(self, index: slice | Tensor, coefficients: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Block by block: some rows' items' places in `index`, and those rows' log densities [batch, row, atom]."""
        (batch, atoms, _), room = coefficients.shape, 4 * block_elements(coefficients.device)
        for alike in self.alike:
            rows, places = self._among(alike, index)
            for block in spans(len(rows), room // (batch * atoms * (self.values.shape[2] + alike.most_gaps**2))):
                values = self.values.index_select(1, rows[block])
                values = values if len(values) == 1 else values.repeat_interleave(batch // len(values), 0)
                found = self.family._log_densities(coefficients, values, alike.most_gaps)
                yield places[block], found.nan_to_num(LOG_ZERO, LOG_ZERO, LOG_ZERO)  # a slot may have no atom

    def _among(self, alike: _Alike, index: slice | Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self.is_gappy))
            within = slice(*np.searchsorted(alike.host_item, [start, stop]).tolist())
            return alike.rows[within], alike.item[within] - start
        places = torch.full_like(self.is_gappy, -1, dtype=torch.int64)
        places = places.index_copy_(0, index, torch.arange(len(index), device=index.device))[alike.item]
        return alike.rows[places >= 0], places[places >= 0]


def nearest_fill(values: Tensor) -> Tensor:
    """`values` [row, variable], with each gap filled from the nearest of some rows that have that variable.

    It is for starts and proposals. A column's median would put the rows with gaps in a cluster of their own.
    """
    if not (missing := values.isnan()).any():
        return values
    centred = (values - values.nanmedian(0).values).nan_to_num()
    seen = (~missing).double()
    filled = values.clone()
    z = centred / (centred.square().sum(0) / seen.sum(0)).sqrt()
    for variable in missing.any(0).nonzero()[:, 0]:
        rows = missing[:, variable].nonzero()[:, 0]
        donors = (~missing[:, variable]).nonzero()[:, 0]
        donors = donors[torch.linspace(0, len(donors) - 1, min(DONORS, len(donors)), dtype=torch.float64).long()]
        for block in rows.split(block_elements(values.device) // DONORS):
            products = 2 * z[block] @ z[donors].T
            squares = z[block].square() @ seen[donors].T + seen[block] @ z[donors].square().T - products
            distances, nearest = (squares / (seen[block] @ seen[donors].T)).nan_to_num(torch.inf, torch.inf).min(1)
            # A row that shares no variable with any of them takes their values in turn.
            filled[block, variable] = values[donors[nearest.where(distances.isfinite(), block % len(donors))], variable]
    return filled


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
