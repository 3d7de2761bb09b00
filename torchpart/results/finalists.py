"""Whether the finalists of a variational fit, which came from separate starts, found the same clusters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchpart.errors import listing

LEAST_MARGIN, MARGIN_PER_ROOT_ROW = 3.0, 0.5
"""A finalist is near the best if its ELBO is within this margin. Two optima's ELBOs fall short of their evidence by
different amounts, each a sum over the rows, so a smaller gap is no reason to prefer one."""
LEAST_AGREEMENT = 0.9
"""Under this adjusted Rand index, two partitions disagree."""
_LISTED = 5

Entry = Mapping[str, Any]
"""One of the summary's `finalists`, of which the best comes first."""


class Finalist(NamedTuple):
    elbo: float
    factors: dict[str, Tensor]


def margin(rows: int) -> float:
    return max(LEAST_MARGIN, MARGIN_PER_ROOT_ROW * math.sqrt(rows))


def partners(best: Tensor, other: Tensor, slots: int) -> Tensor:
    """[item]: the one of the `other` labels that its `best` cluster has, once they are paired to agree the most."""
    shared = (best.long() * slots + other).bincount(minlength=slots * slots).view(slots, slots)
    return torch.from_numpy(linear_sum_assignment(shared.numpy(), maximize=True)[1])[best.long()]


def compared(finalists: Sequence[Entry]) -> Sequence[Entry]:
    """Those near the best, and in any case the runner-up: an optimum that was found only once is no surer for that."""
    return finalists[: max(2, sum(finalist["near_best"] for finalist in finalists))]


def least_indices(finalists: Sequence[Entry]) -> dict[str, float]:
    """For each partition, the lowest adjusted Rand index with the best among those that are `compared`."""
    indices = [finalist["adjusted_rand_index"] for finalist in compared(finalists)]
    return {name: min(by_partition[name] for by_partition in indices) for name in indices[0]}


def disagreement(name: str, finalists: Sequence[Entry], items: pd.DataFrame, alike: Tensor) -> str | None:
    """The warning about one partition, if the best finalists disagree on it."""
    best, least = compared(finalists), least_indices(finalists)[name]
    if least >= LEAST_AGREEMENT:
        return None
    count = int(alike.sum())
    which = f" ({listing(items.iloc[alike.numpy(), 0].tolist(), _LISTED)})" if name == "groups" and count else ""
    return (
        f"The {len(best)} best finalists, whose ELBOs are within {best[0]['elbo'] - best[-1]['elbo']:,.1f}, disagree "
        f"on the {name}: their adjusted Rand index with the best is as low as {least:.2f}, so another seed may give "
        f"other clusters. {count:,} of the {len(items):,} {name} are placed alike in all of them{which}; "
        f'fit.placed_alike("{name}") marks them. To average over such partitions, use method = "gibbs".'
    )
