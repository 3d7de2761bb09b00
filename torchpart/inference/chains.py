"""The chain runner: warm-up, thinning and recording, for any sampler."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.errors import InputError, not_finite
from torchpart.fits.further import observed
from torchpart.inference.graphs import Replayer
from torchpart.inference.options import Options, Schedule
from torchpart.inference.process_group import SINGLE_PROCESS, ProcessGroup
from torchpart.inference.start import scouted_starts
from torchpart.models.summaries.base import Partition
from torchpart.moves.sampler import Phase, Sampler, Workload
from torchpart.ops.batch import block_elements, concatenate, fieldwise, spans, take
from torchpart.ops.random import Rng
from torchpart.results.criteria import Pointwise

MOST_DRAWS = 64
ROUND_SWEEPS, ROUND_SECONDS = 8, 0.1
"""The most in a round. Several processes confer only between rounds, which is also how they learn that one has died."""
_TRIAL = 2
"""The key of the random streams of trials, which the chains' own do not share."""


class Outbox:
    """Holds some consecutive draws, so that a GPU need not wait for the host after each."""

    def __init__(self, stores: Mapping[str, Tensor], device: torch.device) -> None:
        """`stores` [chain, draw, ...] are on the CPU."""
        self.stores = stores
        draw_bytes = sum(store[:, :1].nbytes for store in stores.values())
        self.size = max(1, min(MOST_DRAWS, block_elements(device) // max(1, draw_bytes)))
        self.held = {
            name: store.new_empty(len(store), self.size, *store.shape[2:], device=device)
            for name, store in stores.items()
        }
        self.waiting = range(0)

    def put(self, draw: int, chains: slice, values: Mapping[str, Tensor]) -> None:
        """Some chains' part of a draw, which counts once it is `finished`."""
        if len(self.waiting) == self.size or draw != self.waiting.stop:
            self.send()
            self.waiting = range(draw, draw)
        for name, value in values.items():
            self.held[name][chains, len(self.waiting)] = value

    def finished(self, draw: int) -> None:
        self.waiting = range(self.waiting.start, draw + 1)

    def send(self) -> None:
        if not (waiting := self.waiting):
            return
        for name, store in self.stores.items():
            store[:, waiting.start : waiting.stop] = self.held[name][:, : len(waiting)].cpu()
        if not self.stores["trace/log_likelihood"][:, waiting.start : waiting.stop].isfinite().all():
            raise not_finite("log likelihood")
        self.waiting = range(waiting.stop, waiting.stop)


class Position(NamedTuple):
    """All that decides the rest of a run, after a whole number of sweeps."""

    sweeps: int
    state: Any
    rng: Tensor
    pointwise: Pointwise | None
    seconds: float


class Work(NamedTuple):
    passes: float
    tries: float  # of a split or a merge
    cost: float  # nominal ones, which are the same on any machine


class Start(NamedTuple):
    """A variational fit, in place of dispersed starts."""

    factors: Mapping[str, Tensor]  # saved with the run, in case that has to begin again
    labels: Callable[[range, Rng], dict[str, Tensor]]  # for some chains, on the CPU


class Chains:
    """One process's `span` of the chains.

    `position` is replaced in one assignment after each sweep, so it is whole whenever the run is interrupted.
    """

    def __init__(
        self,
        sampler: Sampler[Any],
        partitions: dict[str, Partition],
        options: Options,
        processes: ProcessGroup = SINGLE_PROCESS,
        start: Start | None = None,
    ) -> None:
        self.start = start
        self.sampler, self.partitions, self.options, self.processes = sampler, partitions, options, processes
        self.device = options.placement().device
        starts = options.superchains or options.chains
        if starts < processes.size:
            key = "superchains" if options.superchains else "chains"
            fault = f"{processes.size} processes cannot share inference.{key} = {starts}."
            raise InputError(f"{fault} Raise it, or start fewer.")
        self.copies = options.chains // starts
        part = processes.part(starts)
        self.span = slice(part.start * self.copies, part.stop * self.copies)
        self.count = self.span.stop - self.span.start
        self.block = sampler.chains_in_a_block(self.device)
        self.position: Position | None = None
        self.outbox = Outbox({}, self.device)

    @property
    def draws(self) -> Mapping[str, Tensor]:
        """[chain, draw, ...], on the CPU."""
        self.outbox.send()
        return self.outbox.stores

    @property
    def schedule(self) -> Schedule:
        return self.options.schedule

    def kept(self) -> int:
        return max(0, (self.position.sweeps if self.position else 0) - self.schedule.warmup) // self.schedule.thin

    def rng(self, *key: int) -> Rng:
        assert self.options.seed is not None
        process = (self.processes.size, self.processes.rank) if self.processes.size > 1 else ()
        return Rng(self.options.seed, *key, *process, device=self.device)

    def layout(self) -> tuple[Any, dict[str, Tensor]]:
        """A state and a draw of one chain, for their shapes and types."""
        state = self.sampler.start(1, self.rng())
        return state, observed(self.sampler, self.partitions, state)[0]

    def make_room(self, draw: Mapping[str, Tensor]) -> None:
        """For all the schedule's draws, each like this one."""
        self.outbox = self._outbox_for(draw, self.schedule.draws)

    def _outbox_for(self, draw: Mapping[str, Tensor], draws: int) -> Outbox:
        stores = {name: torch.empty(self.count, draws, *one.shape[1:], dtype=one.dtype) for name, one in draw.items()}
        return Outbox(stores, self.device)

    def reschedule(self, options: Options) -> None:
        """Go on with other numbers of sweeps. The draws so far are dropped if they now fall within the warm-up."""
        outbox = self._outbox_for({name: store[:, 0] for name, store in self.draws.items()}, options.schedule.draws)
        position, kept = self.position, min(self.kept(), options.schedule.draws)
        if position is not None and position.sweeps <= options.schedule.warmup:
            position, kept = position._replace(pointwise=None), 0
        for name, store in self.draws.items():
            outbox.stores[name][:, :kept] = store[:, :kept]
        self.outbox, self.options, self.position = outbox, options, position

    def take_over(self, narrower: "Chains") -> None:
        """Go on from chains whose truncation was lower, with their draws."""
        assert narrower.position is not None
        state, slots = narrower.position.state, max(partition.limit for partition in self.partitions.values())
        padding = {name: value for name, value in self.sampler.padding.items() if name in state._fields}
        state = state._replace(**{name: _padded(getattr(state, name), slots, padding[name]) for name in padding})
        self.position = narrower.position._replace(state=state)
        self.store(0, {name: draws[:, : narrower.kept()] for name, draws in narrower.draws.items()})

    def store(self, first: int, draws: Mapping[str, Tensor]) -> None:
        """Some earlier `draws` of these chains, from the `first` on. They may be from before a truncation grew."""
        for name, store in self.draws.items():
            padding = self.sampler.padding.get(name.removeprefix("trace/"))
            whole = draws[name] if padding is None else _padded(draws[name], store.shape[-1], padding)
            store[:, first : first + whole.shape[1]] = whole

    def count_at_limit(self) -> list[int]:
        """For each slice, in how many of all the processes' chains the truncation binds."""
        assert self.position is not None
        counts = sum(self.sampler.is_at_limit(state).sum(0) for _, state in self._blocks(self.position.state))
        return self.processes.add(torch.as_tensor(counts).cpu()).tolist()

    def rounds(self) -> Iterator[int]:
        """Sweep to the end of the schedule, and give the sweeps done after each round. Then the schedule may change."""
        rng = self.rng()
        started = time.perf_counter()
        if self.position is None:
            state = self._start(rng)
            self.position = Position(0, state, rng.source.get_state(), None, 0.0)
        done, state, rng_state, pointwise, earlier = self.position
        rng.source.set_state(rng_state)
        replays = self.options.cuda_graph is not False and self.device.type == "cuda"
        sweep = Replayer(self.sampler).sweep if replays else self.sampler.sweep
        while done < self.schedule.sweeps:
            for phase in self._round(done):
                state = self._swept(sweep, state, rng, phase)
                done = done + 1
                if (draw := self.schedule.draw_after(done)) is not None:
                    pointwise = self._keep(draw, state, pointwise)
                seconds = earlier + time.perf_counter() - started
                self.position = Position(done, state, rng.source.get_state(), pointwise, seconds)
            yield done

    def _round(self, first: int) -> Iterator[Phase]:
        """It ends at the next multiple of `ROUND_SWEEPS`, with the adaptation, or in one process once it is long."""
        adapting = self.options.phase(first).adapting
        if not adapting:
            self._fix_workload()
        deadline = time.perf_counter() + min(ROUND_SECONDS, self.options.checkpoint_seconds)
        for sweep in range(first, min(self.schedule.sweeps, (first // ROUND_SWEEPS + 1) * ROUND_SWEEPS)):
            if (phase := self.options.phase(sweep)).adapting != adapting:
                return
            yield phase
            if self.processes.size == 1 and time.perf_counter() >= deadline:
                return

    def _start(self, rng: Rng) -> Any:
        starts, sweeps = self.count // self.copies, self.options.scouting_sweeps
        scouts = (self.options.scouts or 0) * self.count // self.options.chains
        if self.start is not None:
            first = self.span.start // self.copies
            labels = self.start.labels(range(first, first + starts), Rng(int(rng.integers(2**52, ()))))
            state = self.sampler.start_at({name: drawn.to(self.device) for name, drawn in labels.items()}, rng)
        elif scouts > starts and sweeps:
            state = scouted_starts(self.sampler, starts, scouts, sweeps, self.block, rng)
        else:
            state = concatenate([self.sampler.start(span.stop - span.start, rng) for span in spans(starts, self.block)])
        return fieldwise(lambda field: field.repeat_interleave(self.copies, 0), state)

    def work(self, workload: Workload) -> Work | None:
        """In a sweep, on average over the chains, if the sampler has a choice of it.

        It is found in a trial from the present state, which is then thrown away.
        """
        assert self.position is not None
        rng = self.rng(self.position.sweeps, _TRIAL)
        blocks = self._blocks(self.position.state)
        by_block = [done for _, state in blocks if (done := self.sampler.work(state, rng, workload)) is not None]
        if not by_block:
            return None
        done = torch.cat(by_block)[:, :3]
        # The harmonic mean for the tries: a chain that still has many small clusters makes a great many cheap ones.
        done[:, 1] = 1 / done[:, 1].clamp(min=1)
        passes, per_try, cost = (self.processes.add(done.sum(0)) / self.options.chains).tolist()
        return Work(passes, 1 / per_try, cost)

    def metrics(self) -> dict[str, float]:
        """Means over these chains of the traces that are numbers, or of their slices' numbers.

        They are of a trial sweep, since one that is not kept may leave out its log likelihoods.
        """
        assert self.position is not None
        rng = self.rng(self.position.sweeps, _TRIAL)
        phase = self.options.phase(self.position.sweeps)
        phase = phase._replace(workload=phase.workload._replace(is_kept=True))
        swept = (self.sampler.sweep(state, rng, phase) for _, state in self._blocks(self.position.state))
        blocks = [observed(self.sampler, self.partitions, state)[0] for state in swept]
        names = (name.removeprefix("trace/") for name in blocks[0] if name.startswith("trace/"))
        return {
            name: float(torch.cat([block[f"trace/{name}"] for block in blocks]).double().mean())
            for name in names
            if name not in self.sampler.trace_axes or blocks[0][f"trace/{name}"].ndim == 1
        }

    def _fix_workload(self) -> None:
        """Once adaptation is over, the numbers of moves must not depend on the state."""
        if None in (self.options.passes, self.options.split_merges) and (work := self.work(self.options.workload)):
            split_merges = math.ceil(work.tries / work.passes)
            self.options = self.options.with_defaults(passes=round(work.passes), split_merges=split_merges)

    def _swept(self, sweep: Callable[[Any, Rng, Phase], Any], state: Any, rng: Rng, phase: Phase) -> Any:
        """The result is contiguous, as a restored state is, since the layout in memory can change the rounding."""
        if self.block >= self.count:
            return fieldwise(Tensor.contiguous, sweep(state, rng, phase))
        swept = fieldwise(lambda field: field.new_empty(field.shape), state)
        for block, block_state in self._blocks(state):
            fieldwise(Tensor.copy_, take(swept, block), sweep(block_state, rng, phase))
        return swept

    def _blocks(self, state: Any) -> list[tuple[slice, Any]]:
        if self.block >= self.count:
            return [(slice(None), state)]
        return [(block, take(state, block)) for block in spans(self.count, self.block)]

    def _keep(self, draw: int, state: Any, pointwise: Pointwise | None) -> Pointwise | None:
        for block, block_state in self._blocks(state):
            values, log_likelihoods = observed(self.sampler, self.partitions, block_state)
            self.outbox.put(draw, block, values)
            pointwise = Pointwise.add(pointwise, log_likelihoods)
        self.outbox.finished(draw)
        return pointwise


def _padded(tensor: Tensor, slots: int, value: float) -> Tensor:
    return torch.nn.functional.pad(tensor, (0, slots - tensor.shape[-1]), value=value)
