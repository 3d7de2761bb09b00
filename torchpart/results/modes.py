"""Which chains have found the same mode, and whether the finalists of a variational fit found the same clusters."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchpart.errors import listing
from torchpart.ops.batch import spans
from torchpart.ops.random import Rng
from torchpart.ops.threads import share_out

MAX_DISTANCE_RATIO = 1.25
"""Two chains are in different modes if their partitions are this many times further apart than each one's own."""
BULK = (0.05, 0.95)
"""They are also in different modes if their ranges of a quantity, between these quantiles, do not meet."""
FEWEST_DRAWS = 50
"""Shorter chains differ too much by chance to be reported as modes."""
MAX_PAIRS = 20_000
_PAIR_BUDGET = 10**8
LEAST_MARGIN, MARGIN_PER_ROOT_ROW = 3.0, 0.5
"""A finalist is near the best if its ELBO is within this margin. Two optima's ELBOs fall short of their evidence by
different amounts, each a sum over the rows, so a smaller gap is no reason to prefer one."""
LEAST_AGREEMENT = 0.9
"""Under this adjusted Rand index, two partitions disagree."""
_LISTED = 5

Entry = Mapping[str, Any]
"""One of the summary's `finalists`, of which the best comes first."""


class Agreement(NamedTuple):
    """Distances are Binder's: the share of pairs of items on which two partitions disagree."""

    within: Tensor  # [chain]: the mean distance between two of its own draws
    between: Tensor  # [chain]: the mean distance from its draws to the other chains'
    close: Tensor  # [chain, chain]: whether they agree

    @property
    def mode(self) -> Tensor:
        return modes(self.close)


def agreement(labels: Tensor) -> Agreement:
    """Compare the partitions [chain, draw, slice, item] of two or more chains, on a sample of pairs of items."""
    chains, draws, slices, items = labels.shape
    if slices * items * (items - 1) // 2 <= MAX_PAIRS:
        offsets = items * torch.arange(slices)[:, None, None]
        first, second = (torch.combinations(torch.arange(items), with_replacement=items == 1) + offsets).view(-1, 2).T
    else:
        rng = Rng(0)
        offsets = items * rng.integers(slices, [MAX_PAIRS])
        first = rng.integers(items, [MAX_PAIRS])
        first, second = offsets + first, offsets + (first + 1 + rng.integers(items - 1, [MAX_PAIRS])) % items
    used = labels[:, :: max(1, min(draws // 100, chains * draws * len(first) // _PAIR_BUDGET))].flatten(2)
    together = torch.zeros(chains, len(first), dtype=torch.float64)

    def count_ties(first_chain: int, stop: int) -> None:
        for chain in range(first_chain, stop):
            for block in spans(used.shape[1], 2**24 // max(len(first), used.shape[2])):
                by_item = used[chain, block].T.contiguous().numpy()
                is_together = by_item.take(first.numpy(), 0) == by_item.take(second.numpy(), 0)
                together[chain] += torch.from_numpy(is_together.sum(1, dtype=np.int32))

    share_out(count_ties, chains, chains * used.shape[1] * len(first))
    together /= used.shape[1]

    one_way = together @ (1 - together).T / len(first)
    distance = one_way + one_way.T  # [chain, chain]
    within = distance.diagonal() * used.shape[1] / max(1, used.shape[1] - 1)
    between = (distance.sum(1) - distance.diagonal()) / (chains - 1)
    # Without the floor, a brief visit to another partition would be a mode among chains that otherwise stand still.
    floor = 0.01 * distance.mean() + 1e-6
    return Agreement(within, between, distance <= MAX_DISTANCE_RATIO * (within + within[:, None]) / 2 + floor)


def overlapping(quantities: Iterable[Tensor]) -> Tensor:
    """[chain, chain]: whether their ranges meet, in every one of the `quantities` [chain, draw]."""
    low, high = np.stack([np.quantile(trace.double().numpy(), BULK, axis=1) for trace in quantities], 2)
    reaches = torch.from_numpy(np.stack([(lowest <= high).all(1) for lowest in low]))
    return reaches & reaches.T


def modes(close: Tensor) -> Tensor:
    """[chain]. The chain that is close to the most others makes mode 0 with them; then the same among the rest."""
    mode, count = torch.full((len(close),), -1), 0
    while (left := mode < 0).any():
        reach = (close | torch.eye(len(close), dtype=torch.bool)) & left & left[:, None]
        mode[reach[reach.sum(1).argmax()]] = count
        count += 1
    return mode


def doubts(strays: Mapping[str, list[int]], chains: int, found: int) -> Iterator[str]:
    """`strays` are the chains outside each partition's largest mode, and `found` the modes that are reported."""
    for name, apart in strays.items():
        if apart:
            mixed = " They are too short to be reported apart, so the results mix them." * (found == 1)
            yield (
                f"The chains found different partitions of the {name}: {len(apart)} of {chains} sit in another mode "
                f"than the rest (counting from 0: {listing(apart)}).{mixed}"
            )
    if found > 1:
        yield (
            f"The chains stay in {found} separate modes, whose posterior probabilities are unknown. The point "
            "estimate and the tables describe mode 0 alone, the one with the largest stacking weight. The items' "
            "probabilities, predictions and densities are stacked over all of them. fit.mode(i) has each by itself."
        )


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
    best = compared(finalists)
    least = least_indices(finalists)[name]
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
