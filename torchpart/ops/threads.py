"""Sharing compiled loops among threads that sleep when idle and survive a fork.

OpenMP's threads, which PyTorch and Numba's `prange` use, do neither: they spin while they wait, which starves every
other busy thread, and a forked child that uses them hangs. So compiled loops release the GIL and run on plain Python
threads, and a fit keeps PyTorch to one thread. Only large tensor operations get PyTorch's threads, and only where
OpenMP was told to wait passively.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

LEAST_COST = 150_000
"""Waking a thread takes some tens of microseconds, so none is given less work than this."""

_lent: ContextVar[int | None] = ContextVar("the threads that PyTorch has lent", default=None)
Array = Any
"""A tensor, which a loop that is shared out sees as an array."""


@cache
def _pool() -> ThreadPoolExecutor:
    """It starts a thread only when it has more tasks than threads."""
    return ThreadPoolExecutor(max_workers=os.cpu_count() or 1, thread_name_prefix="torchpart")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


@contextmanager
def threads_for_compiled_loops(lend: bool = True) -> Iterator[None]:
    """Within this, PyTorch keeps to one thread, and `share_out` uses as many as PyTorch had."""
    if not lend or _lent.get() is not None:
        yield
        return
    threads = torch.get_num_threads()
    token = _lent.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _lent.reset(token)


@contextmanager
def without_spinning() -> Iterator[None]:
    """Around a whole fit."""
    _keep_forks_to_one_thread()
    with threads_for_compiled_loops(os.environ.get("OMP_WAIT_POLICY", "").lower() != "passive"):
        yield


@cache
def _keep_forks_to_one_thread() -> None:
    """A forked child hangs in its first parallel operation if its parent has ever made one."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def lent_threads() -> int:
    return _lent.get() or 1


def each_on_a_thread(work: Callable[[Any], None], items: Iterable[Any]) -> None:
    """Within `threads_for_compiled_loops`. One item's tensor operations then run beside another's compiled loops.

    No result may depend on the order in which the items are done.
    """

    def alone(item: Any) -> None:
        _lent.set(1)
        work(item)

    with ThreadPoolExecutor(lent_threads(), thread_name_prefix="torchpart") as pool:
        list(pool.map(alone, items))


def share_out(loop: Callable[..., Any], tasks: int, cost: float, *arguments: Any) -> None:
    """Call `loop(first, stop, *arguments)` on runs of tasks that together cover `range(tasks)`.

    `cost` is that of all the tasks, roughly, in nanoseconds. It decides the number of threads, on which no result may
    depend.
    Tensors are passed as arrays, within tuples too. Those that the loop writes to must be contiguous.
    """
    arguments = _with_arrays(arguments)
    threads = max(1, min(_lent.get() or torch.get_num_threads(), tasks, int(cost // LEAST_COST)))
    first, *others = pairwise(tasks * part // threads for part in range(threads + 1))
    futures = [_pool().submit(loop, *span, *arguments) for span in others]
    try:
        loop(*first, *arguments)
    finally:
        wait(futures)
    for future in futures:
        future.result()


def _with_arrays(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_with_arrays, value))
    return value.contiguous().numpy() if isinstance(value, Tensor) else value
