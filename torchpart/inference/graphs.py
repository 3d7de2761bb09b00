"""Sweeps replayed as CUDA graphs, which spares the launch of each of their many small operations."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpart.backends.compiling import listener
from torchpart.moves.sampler import Phase, Sampler
from torchpart.ops.batch import fieldwise
from torchpart.ops.random import Rng

FAILURE = "cuda_graph"
"""Its key among a run's failures."""
Turn = tuple[int, int]
"""The number of chains, and the place in the sampler's period."""


class Recorder:
    """What replaying needs of CUDA. Its graphs share their working memory."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        with torch.cuda.device(device):
            self.pool = torch.cuda.graph_pool_handle()
            self.stream = torch.cuda.Stream(device)  # the default is on the first GPU to be used

    @contextmanager
    def noting_waits(self) -> Iterator[list[str]]:
        """Afterwards the list has the place of each operation that made the host wait, which a graph cannot hold."""
        waits: list[str] = []
        mode = torch.cuda.get_sync_debug_mode()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield waits
            finally:
                torch.cuda.set_sync_debug_mode(mode)
        places = [one for one in caught if "called a synchronizing" in str(one.message)]
        waits += [f"line {one.lineno} of {Path(one.filename).name}" for one in places]

    def capture(self, work: Callable[[], Any], rng: Rng) -> Callable[[], None]:
        """Records some work, without doing it, and returns the function that does it."""
        graph = torch.cuda.CUDAGraph()
        assert isinstance(rng.source.generator, torch.Generator)
        graph.register_generator_state(rng.source.generator)
        # A capture that fails does not go back to the caller's stream by itself.
        with torch.cuda.stream(torch.cuda.current_stream(self.device)), torch.cuda.device(self.device):  # noqa: SIM117
            with torch.cuda.graph(graph, pool=self.pool, stream=self.stream):
                work()
        return graph.replay


class Replayer:
    """Stands in for a sampler's `sweep`, with a graph for each turn of its present stage.

    A turn is first swept plainly. That fills whatever the sampler and the libraries cache, and shows whether it can be
    captured. If one cannot, the run goes on without graphs, and has a note.
    """

    def __init__(self, sampler: Sampler[Any], recorder: Callable[[torch.device], Any] = Recorder) -> None:
        self.sampler, self.new_recorder = sampler, recorder
        self.stage: Hashable | None = None
        self.buffers: dict[int, Any] = {}  # for each number of chains, the state that the graphs read and write
        self.graphs: dict[Turn, Callable[[], None]] = {}
        self.has_waited: dict[Turn, bool] = {}  # in its last plain sweep

    def sweep(self, state: Any, rng: Rng, phase: Phase) -> Any:
        stage = self.sampler.stage(phase)
        if stage is None or FAILURE in listener().failures:
            return self.sampler.sweep(state, rng, phase)
        if stage != self.stage:
            self.stage, self.recorder = stage, self.new_recorder(rng.device)
            self.graphs.clear()
            self.has_waited.clear()
        chains = len(state[0])
        turn = chains, phase.sweep % self.sampler.period
        if self.has_waited.get(turn, True):
            return self._rehearse(turn, state, rng, phase)
        if chains not in self.buffers:
            self.buffers[chains] = fieldwise(torch.clone, state)
        buffer = fieldwise(Tensor.copy_, self.buffers[chains], state)
        if turn not in self.graphs and not self._capture(turn, buffer, rng, phase):
            return self.sampler.sweep(state, rng, phase)
        self.graphs[turn]()
        return fieldwise(torch.clone, buffer)

    def _rehearse(self, turn: Turn, state: Any, rng: Rng, phase: Phase) -> Any:
        with self.recorder.noting_waits() as waits:
            state = self.sampler.sweep(state, rng, phase)
        if waits and turn in self.has_waited:  # the first time, it may only have filled a cache
            _give_up(f"{waits[0]} makes the host wait")
        self.has_waited[turn] = bool(waits)
        return state

    def _capture(self, turn: Turn, buffer: Any, rng: Rng, phase: Phase) -> bool:
        def work() -> None:
            fieldwise(Tensor.copy_, buffer, self.sampler.sweep(buffer, rng, phase))

        before = rng.source.get_state()
        try:
            self.graphs[turn] = self.recorder.capture(work, rng)
        except RuntimeError as error:
            first_line = str(error).partition("\n")[0]
            _give_up(f"their capture failed ({first_line})")
            rng.source = Rng(0, device=rng.device).source  # the old generator may still be in its capture
            rng.source.set_state(before)
        return turn in self.graphs


def _give_up(reason: str) -> None:
    listener().failures[FAILURE] = f"The sweeps were not replayed as CUDA graphs, which is slower, since {reason}."
