"""From draws of one partition to its point estimate, and to how the draws stand to that."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import xlogy
from torch import Tensor

from torchpart.backends.cpu import search
from torchpart.errors import listing
from torchpart.models.summaries.base import NO_CLUSTER, Matching, Partition
from torchpart.models.summaries.slices import tracks
from torchpart.models.summaries.tables import BATCHES, long_table, standard_error
from torchpart.ops.batch import by_first_appearance, largest_first, spans
from torchpart.ops.random import Rng

_BLOCK = 2**21
"""Labels, or cells of contingency tables, that are worked on at once."""
LABEL_BUDGET = 2 * 10**7
"""Estimates use every draw if together they hold no more labels than this, and otherwise evenly spaced draws."""
MIN_DRAWS, MAX_DISTINCT = 50, 20_000
TABLE_BUDGET = 10**7
SIZEABLE = 0.1
"""A component counts as one of a cluster's parts if it has this share of the cluster's size, and at least 2 items."""
_ERROR_DIGITS = 6


class Relabelled(NamedTuple):
    """A block of draws."""

    draws: slice
    counts: np.ndarray  # [draw, component]: its items
    owners: np.ndarray  # likewise, as in `Matching`


def relabel(labels: np.ndarray, clusters: np.ndarray, slots: int) -> Iterator[Relabelled]:
    """Of `labels` [draw, item], which are below `slots`, against `clusters` [item].

    A component goes to the cluster that has the most of its items. But a small cluster often comes with a fringe from
    its large neighbours, so one that has over half of its own items in the component also has a claim. Among the claims
    the best is that with the largest product of the two shares: of the component, and of the cluster.
    """
    sizes = np.bincount(clusters)
    for block in spans(len(labels), _BLOCK // max(len(clusters), slots * len(sizes))):
        draws = block.stop - block.start
        cells = (np.arange(draws)[:, None] * slots + labels[block]) * len(sizes) + clusters
        tables = np.bincount(cells.ravel(), minlength=draws * slots * len(sizes)).reshape(draws, slots, -1)
        has_claim = (tables == tables.max(2, keepdims=True)) | (2 * tables > sizes)
        counts = tables.sum(2)
        best = (has_claim * tables**2 / sizes).argmax(2)
        yield Relabelled(block, counts, np.where(counts > 0, best, NO_CLUSTER))


def matching(labels: Tensor, estimate: Tensor, slots: int, rng: Rng) -> Matching:
    """Of `labels` [draw, item] or [draw, slice, item]."""
    by_slice = labels.view(len(labels), -1, labels.shape[-1]).numpy()
    counts, owners = np.empty((2, *by_slice.shape[:2], slots), np.int64)
    for at, clusters in enumerate(torch.atleast_2d(estimate).numpy()):
        for block in relabel(by_slice[:, at], clusters, slots):
            counts[block.draws, at], owners[block.draws, at] = block.counts, block.owners
    shapes = torch.from_numpy(counts).view(*labels.shape[:-1], slots).double()
    return Matching(estimate, torch.from_numpy(owners).view_as(shapes), rng.gamma(shapes.clamp(min=1)) * (shapes > 0))


def classes_of(labels: Tensor, estimate: Tensor, slots: int) -> Tensor:
    """[draw, slice, item]: the cluster of the estimate that each item's component is part of."""
    by_slice = labels.view(len(labels), -1, labels.shape[-1]).numpy()
    classes = np.empty(by_slice.shape, np.int16)
    for at, clusters in enumerate(torch.atleast_2d(estimate).long().numpy()):
        for block in relabel(by_slice[:, at], clusters, slots):
            classes[block.draws, at] = np.take_along_axis(block.owners, by_slice[block.draws, at], 1)
    return torch.from_numpy(classes)


def composite_notes(name: str, partition: Partition, parts: list[Any]) -> Iterator[str]:
    """Which clusters are typically several components. `parts` has their numbers, perhaps for each slice."""
    places, by_slice = [""], [parts]
    if (slices := partition.slices) is not None:
        places, by_slice = [f" of {slices.columns[0]} {entry}" for entry in slices.iloc[:, 0]], parts
    composites = [
        f"cluster {cluster}{place} ({count})"
        for place, counts in zip(places, by_slice, strict=True)
        for cluster, count in enumerate(counts, 1)
        if count > 1
    ]
    if composites:
        yield (
            f"Some clusters of the {name} are typically made of several components: {listing(composites, 4)}. The "
            "tables describe each as a whole. For finer clusters, ask partition for a cost below 1."
        )


class Loss(NamedTuple):
    """What a point estimate minimises (Dahl, Johnson and Müller, 2022)."""

    name: str = "vi"
    max_clusters: int | None = None
    cost: float = 1.0  # of parting two items that belong together, where joining two that do not costs 1


class Certainty(NamedTuple):
    """How the draws stand to a point estimate."""

    probability: Tensor  # [item], of its own cluster
    error: Tensor  # [item]: the Monte Carlo error of that
    parts: list[int]  # for each cluster, the median number of sizeable components that make it up


class Bounds(NamedTuple):
    radius: float
    upper: Tensor
    lower: Tensor
    horizontal: Tensor


class CredibleBall(Bounds):
    """The smallest ball around the point estimate that holds the asked share of the draws (Wade and Ghahramani, 2018).

    Attributes:
        radius: In bits for the variation of information; as a share of pairs for Binder's loss.
        upper: The furthest draw in the ball among those with the fewest clusters, as labels `[item]` from 1.
        lower: Likewise, among those with the most.
        horizontal: Likewise, among all.
        table: The items that any of those bounds puts in another cluster, with their ids. There a bound's clusters
            are numbered as their partners in the point estimate are.
    """

    table: pd.DataFrame

    @classmethod
    def of(cls, bounds: Bounds, items: pd.DataFrame, estimate: Tensor) -> "CredibleBall":
        ball = cls(*bounds)
        named = {key: tracks(torch.stack([estimate, getattr(ball, key) - 1]))[1] + 1 for key in ball._fields[1:]}
        moved = torch.stack([*named.values()]).ne(estimate + 1).any(0).numpy()
        ball.table = long_table([items], cluster=estimate + 1, **named)[moved].reset_index(drop=True)
        return ball

    def __repr__(self) -> str:
        counts = ", ".join(f"{int(getattr(self, key).max())} in the {key} bound" for key in self._fields[1:])
        opening = f"A credible ball of radius {self.radius:.3g}. Clusters: {counts}."
        if self.table.empty:
            return f"{opening} No bound moves an item."
        return (
            f"{opening} They move {len(self.table):,} of the items:\n{self.table.to_string(index=False, max_rows=12)}"
        )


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
        self.labels, self._drawn = _distinct(drawn)
        if len(self.labels) > room:
            self.labels, self._drawn = _distinct(drawn[np.linspace(0, len(drawn) - 1, room).astype(int)])
        self.weights = np.bincount(self._drawn) / len(self._drawn)

    def _f(self, loss: str) -> np.ndarray:
        """f(0), ..., f(items + 1) for `search`."""
        counts = np.arange(self.items + 2, dtype=float)
        return xlogy(counts, counts) if loss == "vi" else counts**2

    def estimate(self, loss: Loss, effort: float = 1.0) -> Tensor:
        slots = min(self.slots, loss.max_clusters or self.slots)
        found = search.minimise(self.labels, self.weights, self._f(loss.name), slots, effort, loss.cost)
        return largest_first(torch.from_numpy(found))[0]

    def within_clusters_of(self, has_values: Tensor, estimate: Tensor) -> Tensor:
        """The `estimate` without any cluster whose items all lack values. Each joins its likeliest other cluster."""
        is_real = estimate[has_values].bincount(minlength=int(estimate.max()) + 1) > 0
        if is_real.all() or not is_real.any():
            return estimate
        likeliest = self.probabilities(estimate).masked_fill(~is_real, -1).argmax(1)
        return largest_first(estimate.where(is_real[estimate], likeliest))[0]

    def probabilities(self, estimate: Tensor) -> Tensor:
        """[item, cluster]: how often an item's component in a draw is part of each cluster."""
        width = int(estimate.max()) + 1 - NO_CLUSTER
        total = np.zeros(self.items * width)
        for block, placed in self._placements(estimate.numpy()):
            cells = placed - NO_CLUSTER + width * np.arange(self.items)
            total += np.bincount(cells.ravel(), self.weights[block.draws].repeat(self.items), len(total))
        return torch.from_numpy(total.reshape(self.items, width)[:, 1:]).clamp(max=1)

    def certainty(self, estimate: Tensor) -> Certainty:
        clusters = estimate.numpy()
        sizes = estimate.bincount().numpy()
        batches = np.array_split(self._drawn, min(BATCHES, len(self._drawn)))
        weights = np.stack([np.bincount(batch, minlength=len(self.labels)) / len(batch) for batch in batches])
        probability = np.zeros(self.items)
        means = np.zeros((len(batches), self.items), np.float32)
        parts = np.zeros((len(self.labels), len(sizes)), np.int16)
        for block, placed in self._placements(clusters):
            is_home = placed == clusters
            probability += self.weights[block.draws] @ is_home
            means += weights[:, block.draws].astype(np.float32) @ is_home
            draws, components = np.nonzero(block.counts >= np.maximum(2, SIZEABLE * sizes[block.owners]))
            np.add.at(parts[block.draws], (draws, block.owners[draws, components]), 1)
        typical = np.quantile(parts[self._drawn], 0.5, axis=0, method="lower").clip(min=1)
        error = standard_error(means).astype(float).round(_ERROR_DIGITS)
        return Certainty(torch.from_numpy(probability).clamp(max=1), torch.from_numpy(error), typical.tolist())

    def _placements(self, clusters: np.ndarray) -> Iterator[tuple[Relabelled, np.ndarray]]:
        """Also the cluster [draw, item] that each item is in. One that is alone is in none, unless it is so there."""
        sizes = np.bincount(clusters)
        for block in relabel(self.labels, clusters, int(self.labels.max()) + 1):
            owners = np.where((block.counts == 1) & (sizes[block.owners] > 1), NO_CLUSTER, block.owners)
            yield block, np.take_along_axis(owners, self.labels[block.draws], 1)

    def credible_ball(self, estimate: Tensor, loss: str, level: float) -> Bounds:
        f = self._f(loss)
        tables = (contingency(labels, estimate.numpy()) for labels in self.labels)
        sums = np.array([f[table.sum(0)].sum() + f[table.sum(1)].sum() - 2 * f[table].sum() for table in tables])
        distances = sums.clip(min=0) / (self.items * np.log(2) if loss == "vi" else self.items * max(1, self.items - 1))
        order = distances.argsort()
        radius = distances[order[min(len(order) - 1, np.searchsorted(self.weights[order].cumsum(), level - 1e-12))]]
        inside = np.flatnonzero(distances <= radius + 1e-12)
        clusters = self.labels[inside].max(1)

        def furthest(among: np.ndarray) -> Tensor:
            return largest_first(torch.from_numpy(self.labels[among[distances[among].argmax()]]))[0] + 1

        fewest = inside[clusters == clusters.min()]
        most = inside[clusters == clusters.max()]
        return Bounds(float(radius), furthest(fewest), furthest(most), furthest(inside))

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


def _by_first_appearance(labels: np.ndarray) -> np.ndarray:
    """Renumber each draw [draw, item] in place, a few at a time."""
    draws, items = labels.shape
    size = int(labels.max()) + 1
    for block in np.array_split(labels, min(draws, -(-draws * max(items, size) // 2**21))):
        block[:] = by_first_appearance(torch.from_numpy(block).long()).numpy()
    return labels


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct draws, and which of them each draw is."""
    whole = np.ascontiguousarray(labels).view(f"V{labels[0].nbytes}")[:, 0]
    _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
    return labels[first], inverse
