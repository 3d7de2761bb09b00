"""Proposals that take a variational fit out of a local optimum: reorder, merge, split and regroup.

A proposal only edits the sums in a `Restart`. Nothing here has to be exact, since the runner takes steps from each
proposal and keeps it only if the ELBO ends higher. Cheap scores rank the candidates, and noise varies the ranking
from one round to the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.row_summary import RowSummary, counts_by_group
from torchpart.models.nested.state import Restart, largest_first, profiles
from torchpart.ops.batch import block_elements, concatenate, fieldwise, one_hot, spans, sum_rows
from torchpart.ops.random import Rng

Edit = Callable[[Restart], None]
"""Changes a batch of one restart in place."""

EMPTY = 0.5
"""A component with a smaller expected count is free for a split to use."""
MERGES, SPLITS, REGROUPINGS = 3, 8, 4
"""Proposals of each kind in a round, at each level. The scores foretell a split's gain the least well."""
MAX_PIECES, REGROUPED_SHARE = 6, 0.4
"""The most atoms that one is cut into at once; and the random part that moves, of the groups that would gain."""


def propose(mixture: NestedMixture, state: Restart, rng: Rng) -> Restart:
    """The first proposal only sorts the sticks; the others are sorted after their edits."""
    summary = RowSummary(mixture, state, rng)
    proposals = []
    for edits in [[], *_AtomMoves(summary).plans(), *_ClusterMoves(summary).plans(), *_regroupings(summary)]:
        proposals.append(fieldwise(torch.clone, state))
        for edit in edits:
            edit(proposals[-1])
    return largest_first(mixture, concatenate(proposals))


def crossover(mixture: NestedMixture, state: Restart, donor: Restart) -> Restart:
    """The groups' clusters of `state`, on the atoms of the `donor`."""
    counts = state.memberships.mT @ counts_by_group(mixture, donor)
    of_atoms = {"statistics": donor.statistics, "atom_concentration": donor.atom_concentration}
    return state._replace(cluster_counts=counts, **of_atoms)


class _Moves(ABC):
    """Merges and splits of one level's components."""

    def __init__(self, summary: RowSummary, sizes: Tensor) -> None:
        self.summary, self.mixture, self.state, self.rng = summary, summary.mixture, summary.state, summary.rng
        self.used = sizes >= EMPTY

    @abstractmethod
    def merge_gains(self, first: Tensor, second: Tensor) -> Tensor: ...

    @abstractmethod
    def split_gains(self) -> Tensor: ...

    @abstractmethod
    def merge(self, kept: int, emptied: int, state: Restart) -> None: ...

    @abstractmethod
    def split(self, source: int, target: int, state: Restart) -> None: ...

    def plans(self) -> Iterator[list[Edit]]:
        pairs = torch.combinations(self.used.nonzero()[:, 0])
        blocks = spans(len(pairs), block_elements(pairs.device) // (self.mixture.rows.width + len(self.used)))
        gains = torch.cat([self.state.elbo[:0], *(self.merge_gains(*pairs[block].T) for block in blocks)])
        merges = pairs[_ranked(gains, self.rng)].tolist()
        together = list(_disjoint(merges[: int((gains > 0).sum())]))
        if len(together) > 1:
            yield [partial(self.merge, kept, emptied) for kept, emptied in together]
        for pair in merges[:MERGES]:
            yield [partial(self.merge, *pair)]
        free = (~self.used).nonzero()[:, 0].tolist()
        for index, source in enumerate(_ranked(self.split_gains(), self.rng)[:SPLITS].tolist()):
            if free:
                yield [partial(self.split, source, free[0])]
            elif room := next((pair for pair in merges[index:] if source not in pair), None):
                yield [partial(self.merge, *room), partial(self.split, source, room[1])]


class _AtomMoves(_Moves):
    def __init__(self, summary: RowSummary) -> None:
        super().__init__(summary, summary.state.cluster_counts[0].sum(0))
        self.overlaps = summary.overlaps()
        self.half_statistics, self.half_counts = summary.halves()

    def _pooling_gains(self, statistics: Tensor, counts: Tensor) -> Tensor:
        """Of pooling the pairs in `statistics` [pair, 2, feature] and `counts` [cluster, pair, 2], entropy aside."""
        log_marginal, prior = self.mixture.family.log_marginal, self.mixture.atom_prior
        # Sticks are scored as the Dirichlet that is near them, since a pair has no place in their order yet.
        shape = self.state.atom_concentration / (prior.size if prior.ordered else 1)
        of_weights = (counts.sum(2) + shape).lgamma() + shape.lgamma() - (counts + shape).lgamma().sum(2)
        return log_marginal(statistics.sum(1)) - log_marginal(statistics).sum(1) + of_weights.sum(0)

    def merge_gains(self, first: Tensor, second: Tensor) -> Tensor:
        pairs = torch.stack([first, second], 1)
        gains = self._pooling_gains(self.state.statistics[0, pairs], self.state.cluster_counts[0][:, pairs])
        return gains - self.overlaps[first, second]

    def split_gains(self) -> Tensor:
        by_cluster = torch.tensordot(self.state.memberships[0].T, self.half_counts, 1)
        sizes = self.half_statistics[:, :, 0]
        # A hard cut costs entropy in proportion to the atom's size; the square root keeps large atoms in the running.
        gains = -self._pooling_gains(self.half_statistics, by_cluster) / sizes.sum(1).sqrt()
        return gains.masked_fill(~self.used | (sizes.amin(1) == 0), -torch.inf)

    def merge(self, kept: int, emptied: int, state: Restart) -> None:
        _pour(state.statistics[0].T, kept, emptied)
        _pour(state.cluster_counts[0], kept, emptied)

    def split(self, source: int, target: int, state: Restart) -> None:
        self._divide([source, target], self.half_statistics[source], self.half_counts[:, source], state)

    def plans(self) -> Iterator[list[Edit]]:
        yield from super().plans()
        # An atom that spans several clusters may gain nothing from any one cut, so some rounds try several at once.
        free, labels = (~self.used).nonzero()[: MAX_PIECES - 1, 0].tolist(), self.summary.allocation.labels[0]
        source = int(labels[self.rng.integers(len(labels), ())])
        if len(free) > 1 and self.used[source]:
            yield [partial(self._divide, [source, *free], *self.summary.pieces(source, 1 + len(free)))]

    def _divide(self, atoms: list[int], statistics: Tensor, counts: Tensor, state: Restart) -> None:
        """Share out what `atoms` hold, in the proportions of `statistics` and of `counts` [group, piece]."""
        shares = state.memberships[0].T @ counts + 0.01
        state.statistics[0, atoms] = statistics * (state.statistics[0, atoms, 0].sum() / statistics[:, 0].sum())
        held = state.cluster_counts[0][:, atoms].sum(1, keepdim=True)
        state.cluster_counts[0][:, atoms] = held * shares / shares.sum(1, keepdim=True)


class _ClusterMoves(_Moves):
    def __init__(self, summary: RowSummary) -> None:
        super().__init__(summary, summary.state.cluster_sizes[0, 0])
        self.labels = self.state.memberships[0].argmax(1)
        self.leaves = self._cut()

    def _cut(self) -> Tensor:
        """Whether each group leaves if its cluster splits: is it nearer to one random member than to another?"""
        points = profiles(self.summary.counts[0])
        members = one_hot(self.labels, self.mixture.clusters)
        seeds = (members + self.rng.uniform(members.shape)).topk(min(2, len(points)), 0).indices[:, self.labels]
        distances = (points - points[seeds]).square().sum(-1)
        return distances[-1] < distances[0]

    def _pooling_gains(self, counts: Tensor, sizes: Tensor) -> Tensor:
        """Of pooling the pairs in `counts` [pair, 2, atom] and `sizes` [pair, 2], with the rows' labels held fixed."""
        log_marginal = partial(self.mixture.atom_prior.log_marginal, concentration=self.state.atom_concentration)
        of_weights = log_marginal(counts.sum(1, keepdim=True))[:, 0] - log_marginal(counts).sum(1)
        return of_weights + sizes.sum(1).lgamma() - sizes.lgamma().sum(1)

    def merge_gains(self, first: Tensor, second: Tensor) -> Tensor:
        pairs = torch.stack([first, second], 1)
        return self._pooling_gains(self.state.cluster_counts[0, pairs], self.state.cluster_sizes[0, 0, pairs])

    def split_gains(self) -> Tensor:
        clusters, halves = self.mixture.clusters, 2 * self.labels + self.leaves
        sizes = halves.bincount(minlength=2 * clusters).view(clusters, 2).double()
        counts = sum_rows(self.summary.counts, halves[None], 2 * clusters).view(clusters, 2, -1)
        return (-self._pooling_gains(counts, sizes)).masked_fill(sizes.amin(1) == 0, -torch.inf)

    def merge(self, kept: int, emptied: int, state: Restart) -> None:
        _pour(state.memberships[0], kept, emptied)
        _pour(state.cluster_counts[0].T, kept, emptied)

    def split(self, source: int, target: int, state: Restart) -> None:
        leaving = ((self.labels == source) & self.leaves).nonzero()[:, 0]
        _regroup(self.summary, leaving, torch.full_like(self.labels, target), state)


def _regroupings(summary: RowSummary) -> Iterator[list[Edit]]:
    """Move every group that would gain, a random part of those, or a single group."""
    gains, targets = summary.regroup_gains().max(1)
    gaining = (gains > 0).nonzero()[:, 0]
    part = gaining[summary.rng.uniform(gaining.shape) < REGROUPED_SHARE]
    alone = _ranked(gains, summary.rng)[:REGROUPINGS, None]
    for groups in [*(many for many in (gaining, part) if len(many) > 1), *alone]:
        yield [partial(_regroup, summary, groups, targets)]


def _regroup(summary: RowSummary, groups: Tensor, targets: Tensor, state: Restart) -> None:
    moved = one_hot(targets[groups], state.memberships.shape[2])
    change = (moved - state.memberships[0, groups]).T @ summary.counts[0, groups]
    state.cluster_counts[0].add_(change).clamp_(min=0)
    state.memberships[0, groups] = moved


def _pour(table: Tensor, kept: int, emptied: int) -> None:
    table[:, kept] += table[:, emptied]
    table[:, emptied] = 0


def _ranked(scores: Tensor, rng: Rng) -> Tensor:
    """The indices of the finite scores, roughly best first. All that promise a gain come before all that do not."""
    rank = scores.argsort(descending=True).argsort()
    order = (rng.gumbel(scores.shape) - 1.5 * (rank + 2.0).log() + 100 * (scores > 0)).argsort(descending=True)
    return order[scores[order].isfinite()]


def _disjoint(pairs: list[list[int]]) -> Iterator[list[int]]:
    taken: set[int] = set()
    for pair in pairs:
        if taken.isdisjoint(pair):
            taken.update(pair)
            yield pair
