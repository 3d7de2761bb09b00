"""Which chains and draws are in the same mode, and whether a variational fit's finalists found the same clusters."""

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
from torchpart.ops.placement import share_out
from torchpart.ops.random import Rng

MAX_DISTANCE_RATIO = 1.25
"""Two chains are in different modes if their partitions are this many times further apart than each one's own."""
BULK = (0.05, 0.95)
"""They are also in different modes if their ranges of a quantity, between these quantiles, do not meet."""
FEWEST_DRAWS = 50
"""Shorter chains differ too much by chance to be reported as modes."""
MIN_PAIRS, MAX_PAIRS = 2_000, 20_000
_CHAIN_PAIRS, _PAIR_BUDGET = 10**7, 10**8
"""Within those bounds, the pairs that are looked at in all the chains; and in all the draws."""
LEAST_MARGIN, MARGIN_PER_ROOT_ROW = 3.0, 0.5
"""A finalist is near the best if its ELBO is within this margin. Two optima's ELBOs fall short of their evidence by
different amounts, each a sum over the rows, so a smaller gap is no reason to prefer one."""
LEAST_AGREEMENT = 0.9
"""Under this adjusted Rand index, two partitions disagree."""
_LISTED = 5

Entry = Mapping[str, Any]
"""One of the summary's `modes` or `finalists`, of which the best comes first."""
STRETCHES, MOST_STRETCHES = 4, 64
"""Of each chain, and in all. Each stands for a region of the partitions."""
MOST_LEAVING = 0.1
"""A region is a mode if chains that are in it are elsewhere, some draws later, no more often than this."""
_VISITS_BUDGET = 2 * 10**8


class Agreement(NamedTuple):
    """Distances are Binder's: the share of pairs of items on which two partitions disagree."""

    within: Tensor  # [chain]: the mean distance between two of its own draws
    between: Tensor  # [chain]: the mean distance from its draws to the other chains'
    close: Tensor  # [chain, chain]: whether they agree
    effective_draws: float  # the independent ones that would give the similarities as precisely as all the chains do

    @property
    def mode(self) -> Tensor:
        return modes(self.close)


class Pairs(NamedTuple):
    """Of items in the same slice, by their places in a draw's labels [slice × item]."""

    first: np.ndarray
    second: np.ndarray

    @classmethod
    def sampled(cls, slices: int, items: int, wanted: int) -> "Pairs":
        """All of them, if they are few."""
        count = min(MAX_PAIRS, max(MIN_PAIRS, wanted))
        if slices * items * (items - 1) // 2 <= count:
            offsets = items * torch.arange(slices)[:, None, None]
            every = torch.combinations(torch.arange(items), with_replacement=items == 1) + offsets
            return cls(*every.view(-1, 2).T.numpy())
        rng = Rng(0)
        offsets, first = items * rng.integers(slices, [count]), rng.integers(items, [count])
        second = (first + 1 + rng.integers(items - 1, [count])) % items
        return cls((offsets + first).numpy(), (offsets + second).numpy())

    def ties(self, labels: Tensor) -> Iterator[np.ndarray]:
        """[pair, draw] for blocks of the `labels` [draw, slice × item]: whether the two share a cluster."""
        for block in spans(len(labels), 2**24 // max(len(self.first), labels.shape[1])):
            by_item = labels[block].T.contiguous().numpy()
            yield by_item.take(self.first, 0) == by_item.take(self.second, 0)

    def shares(self, labels: Tensor) -> Tensor:
        """[pair]: of those draws."""
        return torch.as_tensor(sum(ties.sum(1, dtype=np.int32) for ties in self.ties(labels)) / len(labels))


def agreement(labels: Tensor) -> Agreement:
    """Compare the partitions [chain, draw, slice, item] of two or more chains, on a sample of pairs of items."""
    chains, draws, slices, items = labels.shape
    pairs = Pairs.sampled(slices, items, _CHAIN_PAIRS // chains)
    used = labels[:, :: max(1, min(draws // 100, chains * draws * len(pairs.first) // _PAIR_BUDGET))].flatten(2)
    together = torch.zeros(chains, len(pairs.first), dtype=torch.float64)

    def count_ties(first_chain: int, stop: int) -> None:
        for chain in range(first_chain, stop):
            together[chain] = pairs.shares(used[chain])

    share_out(count_ties, chains, used.shape[1] * together.numel())

    one_way = together @ (1 - together).T / len(pairs.first)
    distance = one_way + one_way.T  # [chain, chain]
    within = distance.diagonal() * used.shape[1] / max(1, used.shape[1] - 1)
    between = (distance.sum(1) - distance.diagonal()) / (chains - 1)
    # Without the floor, a brief visit to another partition would be a mode among chains that otherwise stand still.
    floor = 0.01 * distance.mean() + 1e-6
    close = distance <= MAX_DISTANCE_RATIO * (within + within[:, None]) / 2 + floor
    # Averaged over the pairs: a tie's variance in one draw, and that of its share of one chain.
    of_draws, of_chains = float(between.mean()) / 2, float(together.var(0).mean())
    most = chains * draws
    return Agreement(within, between, close, min(most, chains * of_draws / of_chains) if of_chains else most)


def overlapping(quantities: Iterable[Tensor]) -> Tensor:
    """[chain, chain]: whether their ranges meet, in every one of the `quantities` [chain, draw]."""
    low, high = np.stack([np.quantile(trace.double().numpy(), BULK, axis=1) for trace in quantities], 2)
    reaches = torch.from_numpy(np.stack([(lowest <= high).all(1) for lowest in low]))
    return reaches & reaches.T


def modes(close: Tensor) -> Tensor:
    """[chain]. The chain that is close to the most others makes mode 0 with them; then the same among the rest."""
    is_close = close.numpy() | np.eye(len(close), dtype=bool)
    mode, reach, count = np.full(len(close), -1), is_close.sum(1), 0
    while (left := mode < 0).any():
        members = is_close[np.where(left, reach, 0).argmax()] & left
        mode[members] = count
        reach -= is_close[members].sum(0)
        count += 1
    return torch.from_numpy(mode)


def doubts(strays: Mapping[str, list[int]], chains: int) -> Iterator[str]:
    """`strays` are the chains outside each partition's largest mode."""
    for name, apart in strays.items():
        if apart:
            yield (
                f"The chains found different partitions of the {name}: {len(apart):,} of {chains:,} sit in another "
                f"mode than the rest (counting from 0: {listing(apart)})."
            )


def on_modes(found: Sequence[Entry], why_not_weighed: str) -> str:
    """The warning about a run that has several."""
    opening, ending = f"The chains stay in {len(found):,} separate modes", "fit.mode(i) has each by itself."
    if "probability" in found[0]:
        return f"{opening}. The results weigh them by their posterior probabilities, which were estimated. {ending}"
    return (
        f"{opening}, whose posterior probabilities are unknown{why_not_weighed}. The point estimate and the tables "
        f"pool the chains, so they say what those agree on. Predictions and densities are stacked. {ending}"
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


def modes_visited(labels: Tensor, lag: int) -> Tensor:
    """[chain, draw], of `labels` [chain, draw, item]. Chains seldom leave a mode within `lag` draws.

    A draw goes to the stretch under whose shares of ties it is likeliest. Regions that chains leave are then merged.
    """
    chains, draws, items = labels.shape
    pairs = Pairs.sampled(1, items, _VISITS_BUDGET // (chains * draws))
    stretches = [stretch for chain in labels for stretch in chain.tensor_split(min(STRETCHES, draws))]
    shares = _far_apart(torch.stack([pairs.shares(stretch).float() for stretch in stretches]))
    shares = shares.lerp(torch.tensor(0.5), 1 / (1 + len(stretches[0])))
    odds, of_no_ties = shares.logit(), (-shares).log1p().sum(1, keepdim=True)
    blocks = (odds @ torch.from_numpy(ties).float() + of_no_ties for ties in pairs.ties(labels.flatten(0, 1)))
    region = torch.cat([scores.argmax(0) for scores in blocks]).view(chains, draws)
    return _merged(region, min(lag, draws // STRETCHES))


def _far_apart(shares: Tensor) -> Tensor:
    """Each of those that are kept is the furthest from those before it."""
    kept, distances = [0], torch.full((len(shares),), torch.inf)
    while len(kept) < min(MOST_STRETCHES, len(shares)):
        distances = distances.minimum((shares - shares[kept[-1]]).square().sum(1))
        kept.append(int(distances.argmax()))
    return shares[kept]


def _merged(region: Tensor, lag: int) -> Tensor:
    """The region that is left the most joins the one that it is left for, until all are modes."""
    size, flat = int(region.max()) + 1, region.numpy()
    flows = np.zeros((size, size))
    np.add.at(flows, (flat[:, : flat.shape[1] - lag], flat[:, lag:]), 1)
    flows, mode = flows + flows.T, np.arange(size)
    while True:
        leaving = flows * ~np.eye(size, dtype=bool)
        rates = leaving.sum(1) / flows.sum(1).clip(min=1)
        if rates.max() <= MOST_LEAVING:
            return torch.from_numpy(mode[flat]).unique(return_inverse=True)[1]
        source = rates.argmax()
        target = leaving[source].argmax()
        mode[mode == source] = target
        flows[target] += flows[source]
        flows[:, target] += flows[:, source]
        flows[source] = flows[:, source] = 0
