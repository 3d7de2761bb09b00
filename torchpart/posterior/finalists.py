"""Whether the finalists of a variational fit, which came from separate starts, found the same clusters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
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


class Finalist(NamedTuple):
    elbo: float
    factors: dict[str, Tensor]


def margin(rows: int) -> float:
    return max(LEAST_MARGIN, MARGIN_PER_ROOT_ROW * math.sqrt(rows))


def placed_alike(best: Tensor, other: Tensor) -> Tensor:
    """[item]: whether two partitions put it in the same cluster, once their clusters are paired to agree the most."""
    size = int(max(best.max(), other.max())) + 1
    shared = (best.long() * size + other).bincount(minlength=size * size).view(size, size)
    partners = torch.from_numpy(linear_sum_assignment(shared.numpy(), maximize=True)[1])
    return partners[best.long()] == other


def disagreement(name: str, near: Sequence[Mapping[str, Any]], items: pd.DataFrame, alike: Tensor) -> str | None:
    """The warning about one partition, if the finalists `near` the best disagree on it."""
    if (least := min(finalist["adjusted_rand_index"][name] for finalist in near)) >= LEAST_AGREEMENT:
        return None
    ids = items.iloc[np.flatnonzero(alike), 0].tolist()
    which = f" ({listing(ids, _LISTED)})" if name == "groups" and ids else ""
    return (
        f"The {len(near)} finalists with about the best ELBO disagree on the {name}: their adjusted Rand index with "
        f"the best is as low as {least:.2f}, so another seed may give other clusters. {len(ids):,} of the "
        f"{len(items):,} {name} are placed alike in all of them{which}, as the partition's column placed_alike shows. "
        'To average over such partitions, use method = "gibbs".'
    )
