"""From draws of one partition to its point estimate, and to how the draws stand to that."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy
from torch import Tensor

from torchpart.ops.batch import by_first_appearance, largest_first
from torchpart.posterior import search

LABEL_BUDGET = 2 * 10**7
"""Estimates use every draw if together they hold no more labels than this, and otherwise evenly spaced draws."""
MIN_DRAWS, MAX_DISTINCT = 50, 20_000
TABLE_BUDGET = 10**7


class CredibleBall(NamedTuple):
    """The smallest ball around the point estimate that holds the asked share of the draws (Wade and Ghahramani, 2018).

    The bounds are draws in the ball, each the furthest of its kind, as labels [item] numbered from 1.
    """

    radius: float  # in bits for the variation of information; as a share of pairs for Binder's loss
    upper: Tensor  # among those with the fewest clusters
    lower: Tensor  # among those with the most
    horizontal: Tensor  # among all


def spaced(labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The chains and the places of at most `count` draws, spread evenly over `labels` [chain, draw, ...]."""
    chains, draws = labels.shape[:2]
    picks = torch.linspace(0, chains * draws - 1, min(count, chains * draws), dtype=torch.float64).round().long()
    return picks // draws, picks % draws


class Sample:
    """The distinct partitions among some draws [chain, draw, item], with their frequencies."""

    def __init__(self, labels: Tensor) -> None:
        self.items = items = labels.shape[2]
        drawn = _by_first_appearance(labels[spaced(labels, max(MIN_DRAWS, LABEL_BUDGET // items))].numpy())
        most = int(drawn.max()) + 1
        # Binder's loss likes to leave doubtful items alone, so its best partition can have more clusters than any draw.
        self.slots = min(items, 2 * most + 30)
        room = min(MAX_DISTINCT, max(MIN_DRAWS, TABLE_BUDGET // (most * self.slots)))
        self.labels, self.weights = _distinct(drawn)
        if len(self.labels) > room:
            self.labels, self.weights = _distinct(drawn[np.linspace(0, len(drawn) - 1, room).astype(int)])

    def _f(self, loss: str) -> np.ndarray:
        """f(0), ..., f(items + 1) for `search`."""
        counts = np.arange(self.items + 2, dtype=float)
        return xlogy(counts, counts) if loss == "vi" else counts**2

    def estimate(self, loss: str, effort: float = 1.0) -> Tensor:
        found = search.minimise(self.labels, self.weights, self._f(loss), self.slots, effort)
        return largest_first(torch.from_numpy(found))[0]

    def probabilities(self, estimate: Tensor, own_only: bool = False) -> Tensor:
        """[item, cluster]: how often an item's cluster in a draw is the one matched to each of the estimate's.

        With `own_only`, just the entries [item] for the items' own clusters.
        """
        clusters, items = estimate.numpy(), np.arange(self.items)
        total = np.zeros(self.items if own_only else (self.items, clusters.max() + 2))
        for labels, weight in zip(self.labels, self.weights, strict=True):
            components = match(labels, clusters)
            if own_only:
                total += weight * (components[clusters] == labels)
            else:
                cluster_of = np.full(int(labels.max()) + 2, -1)
                cluster_of[components] = np.arange(len(components))
                total[items, cluster_of[labels]] += weight
        return torch.from_numpy(total if own_only else total[:, :-1]).clamp(max=1)

    def credible_ball(self, estimate: Tensor, loss: str, level: float) -> CredibleBall:
        f, tables = self._f(loss), (contingency(labels, estimate.numpy()) for labels in self.labels)
        sums = np.array([f[table.sum(0)].sum() + f[table.sum(1)].sum() - 2 * f[table].sum() for table in tables])
        distances = sums.clip(min=0) / (self.items * np.log(2) if loss == "vi" else self.items * max(1, self.items - 1))
        order = distances.argsort()
        radius = distances[order[min(len(order) - 1, np.searchsorted(self.weights[order].cumsum(), level - 1e-12))]]
        inside = np.flatnonzero(distances <= radius + 1e-12)
        clusters = self.labels[inside].max(1)

        def furthest(among: np.ndarray) -> Tensor:
            return largest_first(torch.from_numpy(self.labels[among[distances[among].argmax()]]))[0] + 1

        fewest, most = inside[clusters == clusters.min()], inside[clusters == clusters.max()]
        return CredibleBall(float(radius), furthest(fewest), furthest(most), furthest(inside))

    def similarity(self) -> Tensor:
        total = torch.zeros(self.items, self.items, dtype=torch.float64)
        size = int(self.labels.max()) + 1
        for block in np.array_split(np.arange(len(self.labels)), -(-self.labels.size * size // 2**22)):
            if len(block):
                members = torch.from_numpy(self.labels[block].T[..., None] == np.arange(size)).double()
                weighted = members * torch.from_numpy(self.weights[block])[:, None]
                total.addmm_(weighted.flatten(1), members.flatten(1).T)
        return total.clamp_(max=1).fill_diagonal_(1)


def contingency(labels: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """[label, cluster]"""
    height, width = int(labels.max()) + 1, int(clusters.max()) + 1
    return np.bincount(labels.astype(np.int64) * width + clusters, minlength=height * width).reshape(height, width)


def match(labels: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """For each cluster, the label that plays its part in one draw, or -1.

    This is the relabelling of ECR (Papastamoulis and Iliopoulos, 2010): the one that agrees on the most items.
    """
    table = contingency(labels, clusters)
    rows, columns = linear_sum_assignment(table, maximize=True)
    components = np.full(table.shape[1], -1)
    components[columns] = np.where(table[rows, columns] > 0, rows, -1)
    return components


def _by_first_appearance(labels: np.ndarray) -> np.ndarray:
    """Renumber each draw [draw, item] in place, a few at a time."""
    draws, items = labels.shape
    size = int(labels.max()) + 1
    for block in np.array_split(labels, min(draws, -(-draws * max(items, size) // 2**21))):
        block[:] = by_first_appearance(torch.from_numpy(block).long()).numpy()
    return labels


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.ascontiguousarray(labels).view(f"V{labels[0].nbytes}")[:, 0]
    _, first, counts = np.unique(whole, return_index=True, return_counts=True)
    return labels[first], counts / len(labels)
