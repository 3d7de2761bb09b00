"""A move for a chain of times whose prior keeps labels: swap two labels from one time onwards.

That leaves every partition as it is, but changes which cluster carries on which: when one breaks in two, say, either
part may be the one whose units stay. Who stays in the two clusters at that time is summed out, and drawn again.

The pair is a random unit's labels at that time and the one before, or if those are equal, that label and a random
other. If A units keep one of the two labels and B cross between them, its probability is proportional to
B + A / (slots - 1), and the swap exchanges A and B. The prior's ratio is delayed (Christen and Fox, 2005) behind a
rough one from A and B.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchpart.backends.jit import compiled, inlined
from torchpart.collapsed.predictives.base import copy
from torchpart.collapsed.stream import below, uniform
from torchpart.collapsed.views.runs import Run, adopt, append, clear, copy_run, list_members, seat
from torchpart.collapsed.views.slices import ViewMixture, count_view

ROUGH_LOG_GAIN = 0.1
"""For each unit that keeps its label. It is well below the usual gain, so it turns away only hopeless swaps."""
_GAINS_IN_A_MEMBER = 3


class LabelSwaps(NamedTuple):
    renamed: ndarray  # [chain, 2, slot]: what the swaps so far make of each label, and room for a copy

    @classmethod
    def allocate(cls, chains: int, slots: int) -> "LabelSwaps":
        return cls(np.empty((chains, 2, slots), np.int64))

    def rearrange(self, mixture: ViewMixture, run: Run) -> int:
        """One try at each time in turn. A time takes up the earlier swaps only when its turn comes."""
        _, prior, edges, cells, slices = mixture
        renamed, work, any_swapped = self.renamed[0], 0, False
        for slot in range(len(renamed)):
            renamed[slot] = slot
        for time in range(1, len(cells.labels) if len(renamed) > 1 else 0):
            if any_swapped:
                _rename(self, cells.labels[time], slices.clusters[time])
                count_view(prior, edges, cells, slices, time)
            first, second, log_rough = _propose(cells.labels[time - 1], cells.labels[time], len(renamed), slices.stream)
            if first == second:
                continue
            if _try_swap(mixture, run, time, first, second, log_rough):
                any_swapped = True
                _swap_rows(slices.clusters[time], first, second)
                _swap_labels(renamed, first, second)
            work += _GAINS_IN_A_MEMBER * run.sizes[1]
        return work


@compiled
def _propose(before: ndarray, now: ndarray, slots: int, stream: ndarray) -> tuple[int, int, float]:
    """Two labels, which are the same if the first stage refuses them; and the rough log ratio of the priors."""
    unit = below(stream, len(now))
    first, second = before[unit], now[unit]
    if first == second:
        second = (first + 1 + below(stream, slots - 1)) % slots
    keep, cross = 0, 0
    for unit in range(len(now)):
        keep += (before[unit] == now[unit]) & ((now[unit] == first) | (now[unit] == second))
        cross += ((before[unit] == first) & (now[unit] == second)) | ((before[unit] == second) & (now[unit] == first))
    log_rough = ROUGH_LOG_GAIN * (cross - keep)
    log_proposals = math.log((keep + cross / (slots - 1)) / (cross + keep / (slots - 1)))
    return first, second if math.log(uniform(stream)) < log_rough + log_proposals else first, log_rough


@compiled
def _try_swap(mixture: ViewMixture, run: Run, time: int, first: int, second: int, log_rough: float) -> bool:
    _, prior, edges, cells, slices = mixture
    clear(run)
    append(run, time)
    run.slots[time, 0], run.slots[time, 1] = first, second
    list_members(edges, cells, run, -1, -1, slices.stream)
    _swap_labels(run.proposed.labels[time], first, second)
    copy_run(run, slices.ledger, run.before)
    log_present = seat(prior, edges, cells, slices, run, -1, False)
    log_ratio = seat(prior, edges, run.proposed, slices, run, 1, True) - log_present
    if math.log(uniform(slices.stream)) < log_ratio - log_rough:
        adopt(cells, run)
        return True
    copy_run(run, run.before, slices.ledger)
    return False


@compiled
def _rename(swaps: LabelSwaps, labels: ndarray, clusters: ndarray) -> None:
    renamed, target = swaps.renamed[0], swaps.renamed[1]
    for unit, slot in enumerate(labels):
        labels[unit] = renamed[slot]
    copy(renamed, target)
    for slot in range(len(renamed)):
        while target[slot] != slot:
            other = target[slot]
            _swap_rows(clusters, slot, other)
            target[slot], target[other] = target[other], other


@inlined
def _swap_labels(labels: ndarray, first: int, second: int) -> None:
    for index, label in enumerate(labels):
        labels[index] = second if label == first else first if label == second else label


@inlined
def _swap_rows(table: ndarray, first: int, second: int) -> None:
    for column in range(table.shape[1]):
        table[first, column], table[second, column] = table[second, column], table[first, column]
