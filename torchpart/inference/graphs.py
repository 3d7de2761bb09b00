"""Sweeps replayed as CUDA graphs, which spares the launch of each of their many small operations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpart.mcmc.sampler import Phase, Sampler
from torchpart.ops.batch import fieldwise
from torchpart.ops.random import Rng

Capture = Callable[[Callable[[], Any], Rng], Callable[[], None]]
"""Records some work, without doing it, and returns the function that does it."""


class Replayer:
    """Stands in for a sampler's `sweep`, with one graph for each place in its period."""

    def __init__(self, sampler: Sampler[Any], capture: Capture | None = None) -> None:
        self.sampler, self.capture = sampler, capture or self._capture
        self.graphs: dict[tuple[int, int], Callable[[], None] | None] = {}
        self.buffers: dict[int, Any] = {}  # for each number of chains, the state that the graphs read and write
        self.pool: Any = None
        self.stream: Any = None

    def sweep(self, state: Any, rng: Rng, phase: Phase) -> Any:
        chains = len(state[0])
        turn = (chains, phase.sweep % self.sampler.period)
        if phase.settling or turn not in self.graphs:
            if not phase.settling:  # a first, plain sweep fills whatever the sampler and the libraries cache
                self.graphs[turn] = None
            return self.sampler.sweep(state, rng, phase)
        if chains not in self.buffers:
            self.buffers[chains] = fieldwise(torch.clone, state)
        buffer = fieldwise(Tensor.copy_, self.buffers[chains], state)
        graph = self.graphs[turn] = self.graphs[turn] or self.capture(
            lambda: fieldwise(Tensor.copy_, buffer, self.sampler.sweep(buffer, rng, phase)), rng
        )
        graph()
        return fieldwise(torch.clone, buffer)

    def _capture(self, work: Callable[[], Any], rng: Rng) -> Callable[[], None]:
        graph = torch.cuda.CUDAGraph()
        assert isinstance(rng.source.generator, torch.Generator)
        graph.register_generator_state(rng.source.generator)
        with torch.cuda.device(rng.device):
            self.pool = self.pool or torch.cuda.graph_pool_handle()
            self.stream = self.stream or torch.cuda.Stream(rng.device)  # the default is on the first GPU to be used
            with torch.cuda.graph(graph, pool=self.pool, stream=self.stream):
                work()
        return graph.replay
