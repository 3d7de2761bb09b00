"""Parts of a grouped table: a pilot sample, one process's shard, and minibatches."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.errors import InputError
from torchpart.models.optimizers import Shard
from torchpart.ops.mixture import Expectation
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.ops.structured import LabelSums

PILOT_GROUPS, BATCH_GROUPS = 200, 32
"""A pilot, or a minibatch, has at least this many groups if the table does. If they are long, it takes part of each."""


class Passes:
    """The passes over all of a table's rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.count, self.groups = rows, rows.count, rows.groups

    def expect(self, coefficients: Tensor, log_weights: Tensor) -> Expectation:
        return passes.expect(self.rows, coefficients, log_weights)

    def group_evidence(self, coefficients: Tensor, log_weights: Tensor) -> Tensor:
        return passes.group_evidence(self.rows, coefficients, log_weights)

    def expect_structured(self, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
        return passes.expect_structured(self.rows, coefficients, log_pi, log_omega)


class ShardedPasses(Passes):
    """The same, where this process holds only the `rows` of the `held` groups."""

    def __init__(self, rows: Rows, group: Tensor, held: slice, shard: Shard) -> None:
        self.rows = rows
        self.count = len(group)
        self.groups = int(group.max()) + 1
        self.held, self.add = held, shard.add

    def expect(self, coefficients: Tensor, log_weights: Tensor) -> Expectation:
        statistics, counts, evidence = super().expect(coefficients, log_weights[:, self.held])
        return Expectation(self.add(statistics), self._join(counts), self.add(evidence))

    def group_evidence(self, coefficients: Tensor, log_weights: Tensor) -> Tensor:
        return self._join(super().group_evidence(coefficients, log_weights))

    def expect_structured(self, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
        statistics, counts, memberships, bound = super().expect_structured(coefficients, log_pi, log_omega)
        return LabelSums(self.add(statistics), self.add(counts), self._join(memberships), self.add(bound))

    def _join(self, by_group: Tensor) -> Tensor:
        return self.add(torch.nn.functional.pad(by_group, (0, 0, self.held.start, self.groups - self.held.stop)))


def groups_of_shard(group: Tensor, shard: Shard) -> slice:
    """A run of one or more groups, with about an even share of the rows."""
    ends = group.bincount().cumsum(0)
    groups = int(group.max()) + 1
    if groups < shard.size:
        raise InputError(f'{shard.size} processes cannot share {groups} groups. Use inference.shard = "restarts".')
    bounds = [0]
    for rank in range(1, shard.size + 1):
        even = int((ends <= len(group) * rank / shard.size).sum())
        bounds.append(min(max(even, bounds[-1] + 1), groups - shard.size + rank))
    return slice(bounds[shard.rank], bounds[shard.rank + 1])


class Subset(NamedTuple):
    groups: Tensor  # [picked group], ascending
    rows: Tensor  # [picked row], as places among the rows sorted by group
    group: Tensor  # [picked row], as an index into `groups`
    weights: Tensor  # [picked group]: how many of its rows each picked one stands for


def draw_subset(sizes: Tensor, rows: int, least_groups: int, rng: Rng) -> Subset:
    """Random groups with about this many `rows`, on the CPU. A very long group gives a sample of its rows."""
    count = min(len(sizes), max(least_groups, round(len(sizes) * rows / int(sizes.sum()))))
    groups = rng.uniform(sizes.shape).argsort()[:count].sort().values
    lengths, first = sizes[groups], (sizes.cumsum(0) - sizes)[groups]
    kept = lengths.clamp(max=max(1, 2 * rows // count)) if lengths.sum() > 2 * rows else lengths
    group = torch.arange(count).repeat_interleave(kept)
    weights = lengths.double() / kept
    place = torch.arange(len(group)) - (kept.cumsum(0) - kept)[group]
    # One row from each of `kept` equal stretches, so that no period in the table's order can bias the sample.
    within = torch.where(weights[group] > 1, ((place + rng.uniform(place.shape)) * weights[group]).long(), place)
    return Subset(groups, first[group] + within.minimum(lengths[group] - 1), group, weights)
