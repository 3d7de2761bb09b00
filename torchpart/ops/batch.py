"""States are named tuples of tensors whose leading axis is the batch: chains or restarts."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

State = TypeVar("State", bound=tuple[Any, ...])
MOST_ONE_HOT = 256
"""A GPU sums into a table of up to this many rows by a matrix product, and into a longer one by sorting."""


def fieldwise(function: Callable[..., Tensor], *states: State) -> State:
    """Apply `function` to the matching fields of several states."""
    kind: Any = type(states[0])
    return kind(*(function(*tensors) for tensors in zip(*states, strict=True)))


def take(state: State, index: Tensor | slice | list[int]) -> State:
    return fieldwise(lambda tensor: tensor[index], state)


def choose(accept: Tensor, new: State, old: State) -> State:
    """`new` for the members of the batch that `accept` it."""
    return fieldwise(lambda one, other: torch.where(accept.view(-1, *[1] * (one.ndim - 1)), one, other), new, old)


def concatenate(states: Sequence[State]) -> State:
    return states[0] if len(states) == 1 else fieldwise(lambda *tensors: torch.cat(tensors), *states)


def spans(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` (and at least one) that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def block_elements(device: torch.device) -> int:
    """How many numbers a working block should hold: enough to fill a GPU, few enough to stay in a CPU's cache."""
    return 2**19 if device.type == "cpu" else 2**26


def block_bytes(device: torch.device) -> int:
    """The working memory of the restarts or chains that take a step together."""
    return torch.cuda.get_device_properties(device).total_memory // 4 if device.type == "cuda" else 2**28


def gather_rows(table: Tensor, index: Tensor) -> Tensor:
    """`table[b, index[b, i]]`, for a table [batch, row, column] and an index [batch, i]."""
    return table.gather(1, index[:, :, None].expand(-1, -1, table.shape[2]))


def with_atoms_in(order: Tensor, state: Any) -> Any:
    """A state whose `labels`, `statistics` and `counts` follow `order` [batch, atom]: each place's old atom."""
    statistics = gather_rows(state.statistics, order)
    counts = select(state.counts, order[:, None])
    return state._replace(labels=order.argsort(1).gather(1, state.labels), statistics=statistics, counts=counts)


def sum_rows(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum `values` [batch, i, column] into the rows `index` [batch, i] of a table [batch, size, column].

    A GPU's own scatter adds in no fixed order, which would stop a seed from repeating. So does its `index_add_`.
    """
    batch, count, columns = values.shape
    table = values.new_zeros(batch, size, columns)
    if values.device.type == "cpu" or not values.is_floating_point():
        return table.scatter_add_(1, index[:, :, None].expand_as(values), values)
    if size > MOST_ONE_HOT:
        return table.index_put_((torch.arange(batch, device=index.device)[:, None], index), values, accumulate=True)
    places = torch.arange(size, device=index.device)[:, None]
    for block in spans(count, block_elements(values.device) // (batch * size)):
        table.baddbmm_((index[:, None, block] == places).to(values.dtype), values[:, block])
    return table


def add_at_(table: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """`index_add_`, in a fixed order on every device."""
    if table.device.type == "cpu":
        return table.index_add_(axis, index, values)
    table.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)
    return table


def pick(values: Tensor, axis: int, index: Tensor) -> Tensor:
    """`index_select`, whose gradient is likewise added up in a fixed order."""
    if values.device.type == "cpu":
        return select(values, index) if axis == -1 else values.index_select(axis, index)
    return values.movedim(axis, 0)[index].movedim(0, axis)


def count_labels(labels: Tensor, size: int) -> Tensor:
    """How often each of `size` labels occurs along the last axis, in float64."""
    counts = torch.zeros(*labels.shape[:-1], size, dtype=torch.float64, device=labels.device)
    return counts.scatter_add_(-1, labels, counts.new_ones(()).expand(labels.shape))


def one_hot(labels: Tensor, size: int) -> Tensor:
    return count_labels(labels[..., None], size)


def label_dtype(size: int) -> torch.dtype:
    """The smallest signed type for labels below `size`. (PyTorch would read unsigned bytes as a mask.)"""
    return torch.int8 if size <= 127 else torch.int16 if size < 2**15 else torch.int32


def select(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, which `gather` does several times faster."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def first_places(labels: Tensor) -> Tensor:
    """[..., label]: where each first comes along the last axis. One that never does has the length of that axis."""
    items = labels.shape[-1]
    first = torch.full((*labels.shape[:-1], int(labels.max()) + 1), items)
    return first.scatter_reduce_(-1, labels, torch.arange(items).expand_as(labels), "amin")


def largest_first(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Renumber from 0 by decreasing size, ties in order of appearance. Also returns each cluster's old label."""
    labels = labels.long()
    sizes = labels.bincount()
    order = torch.from_numpy(np.lexsort((first_places(labels).numpy(), -sizes.numpy())))
    return order.argsort()[labels], order[: sizes.count_nonzero()]


def by_first_appearance(labels: Tensor) -> Tensor:
    """Renumber along the last axis from 0, so that equal partitions have equal labels."""
    return first_places(labels).argsort(-1).argsort(-1).gather(-1, labels)
