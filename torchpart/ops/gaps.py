"""Rows with missing values, whose log densities have those values summed out."""

from collections.abc import Iterator
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.batch import add_at_, block_elements, spans
from torchpart.ops.random import LOG_ZERO

FEWEST_ALIKE = 64
"""Fewer rows than this with one number of gaps are worked on with those that have more."""
DONORS = 256
"""The rows among which `nearest_fill` looks."""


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
            squares = (
                z[block].square() @ seen[donors].T + seen[block] @ z[donors].square().T - 2 * z[block] @ z[donors].T
            )
            distances, nearest = (squares / (seen[block] @ seen[donors].T)).nan_to_num(torch.inf, torch.inf).min(1)
            # A row that shares no variable with any of them takes their values in turn.
            filled[block, variable] = values[donors[nearest.where(distances.isfinite(), block % len(donors))], variable]
    return filled
