"""Notes on columns that a kernel for continuous values plainly does not suit."""

from collections.abc import Iterator, Mapping
from itertools import permutations

import torch
from torch import Tensor

from torchpart.data.variables import Variables, tally_values
from torchpart.errors import listing

MOST_ROWS = 100_000
"""A longer table is judged by rows spread evenly over it."""
FAR = 3
"""A value is far beyond a gap of this many times the range of the middle 80% of the distinct values."""
PILE_SHARE, PILE_RATIO, FEWEST_DISTINCT = 0.05, 5, 10
"""A pile has this share of the rows, and this many times as many as the next value. A short scale has none."""
MOST_VIEWS, UNEXPLAINED = 20, 1e-4
"""A column is restated if another view leaves less than this share of its variance, or of its ranks'."""


def misfit_notes(variables: Variables) -> Iterator[str]:
    codes, piles = [], []
    for name, column in zip(variables.names, _some(variables.values).T, strict=True):
        distinct, counts = tally_values(column)
        is_far = _is_far(distinct)
        codes += [f"{value:g} in {name}" for value in distinct[is_far & (counts > 1)].tolist()]
        distinct, counts = distinct[~is_far], counts[~is_far]
        for end, inner in ((0, 1), (-1, -2)) if len(distinct) >= FEWEST_DISTINCT else ():
            if counts[end] >= max(PILE_SHARE * counts.sum(), PILE_RATIO * counts[inner]):
                piles.append(f"{name} ({counts[end] / counts.sum():.0%} at {distinct[end]:g})")
    if codes:
        yield (
            f"Values far from the rest repeat, and look like codes for missing ones: {listing(codes)}. If they are, "
            "name them in data.missing_values."
        )
    if piles:
        yield (
            f"Values are piled at a floor or a ceiling in {listing(piles)}. No Gaussian has that shape, so the rows at "
            "the limit may form clusters of their own. Leave the column out, or cut it into categories."
        )


def restatement_notes(views: Mapping[str, Variables]) -> Iterator[str]:
    """`views` have the same units, and only columns of numbers count."""
    numeric = {
        name: view.subset([column for column in view.names if column not in view.levels])
        for name, view in views.items()
    }
    told = set()
    for name, other in permutations(list(numeric)[:MOST_VIEWS], 2):
        if (other, name) not in told and (columns := _restated(numeric[name], numeric[other])):
            told.add((name, other))
            yield (
                f"View {name!r} restates view {other!r}, which determines its {listing(columns)}. The model takes "
                "views as independent given their clusters, so it will make too many. Keep those values in one view."
            )


def _some(values: Tensor) -> Tensor:
    return values[:: -(-len(values) // MOST_ROWS)]


def _is_far(distinct: Tensor) -> Tensor:
    """Among distinct values a code counts once, however many rows have it."""
    outer = (len(distinct) + 8) // 10
    if len(distinct) < 2 * outer + 2:
        return torch.zeros_like(distinct, dtype=torch.bool)
    is_gap = distinct.diff() > FAR * (distinct[-1 - outer] - distinct[outer])
    piece = torch.cat([is_gap.new_zeros(1), is_gap]).cumsum(0)
    return piece != piece[len(piece) // 2]


def _restated(view: Variables, other: Variables) -> list[str]:
    both = _some(torch.cat([view.values, other.values], 1))
    both = both[~both.isnan().any(1)]
    if not view.names or not other.names or len(both) < 2 * len(other.names) + 10:
        return []
    is_restated = torch.zeros(len(view.names), dtype=torch.bool)
    ranks = torch.searchsorted(both.T.sort().values.contiguous(), both.T.contiguous()).T.double()
    for table in (both, ranks):
        own, given = ((table - table.mean(0)) / table.std(0)).nan_to_num().tensor_split([len(view.names)], 1)
        residuals = own - given @ torch.linalg.lstsq(given, own, driver="gelsd").solution
        is_restated |= residuals.square().sum(0) < UNEXPLAINED * own.square().sum(0)
    return [name for name, found in zip(view.names, is_restated, strict=True) if found]
