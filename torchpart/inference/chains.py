"""The chain runner: warm-up, thinning and recording, for any sampler."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.errors import InputError
from torchpart.inference.graphs import Replayer
from torchpart.inference.options import Options, Schedule
from torchpart.inference.outbox import Outbox
from torchpart.inference.process_group import SINGLE_PROCESS, ProcessGroup
from torchpart.inference.scouts import scouted_starts
from torchpart.mcmc.collapsed import Effort
from torchpart.mcmc.sampler import Collapsed, Phase, Sampler
from torchpart.models.summaries.base import Partition
from torchpart.ops.batch import block_bytes, concatenate, count_labels, fieldwise, label_dtype, spans, take
from torchpart.ops.random import Rng
from torchpart.results.criteria import Pointwise

_TRIAL = 2
"""The key of the random streams of trials, which the chains' own do not share."""


class Position(NamedTuple):
    """All that decides the rest of a run, after a whole number of sweeps."""

    sweeps: int
    state: Any
    rng: Tensor
    pointwise: Pointwise | None
    seconds: float


class Start(NamedTuple):
    """A variational fit, in place of dispersed starts."""

    factors: Mapping[str, Tensor]  # saved with the run, in case that has to begin again
    labels: Callable[[range, Rng], dict[str, Tensor]]  # for some chains, on the CPU


def chains_in_a_block(sampler: Sampler[Any], device: torch.device) -> int:
    """How many sweep together."""
    return max(1, 2 * block_bytes(device) // sampler.chain_bytes)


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
        self.copies, part = options.chains // starts, processes.part(starts)
        self.span = slice(part.start * self.copies, part.stop * self.copies)
        self.count = self.span.stop - self.span.start
        self.block = chains_in_a_block(sampler, self.device)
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
        return state, self.observe(state)[0]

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

    def run(self, progress: bool, after_sweep: Callable[[], bool]) -> None:
        """Sweep to the end of the schedule, which `after_sweep` may change; or until that returns true."""
        rng, started = self.rng(), time.perf_counter()
        if self.position is None:
            state = self._start(rng)
            self.position = Position(0, state, rng.source.get_state(), None, 0.0)
        done, state, rng_state, pointwise, earlier = self.position
        rng.source.set_state(rng_state)
        replays = self.options.cuda_graph is not False and self.device.type == "cuda"
        sweep = Replayer(self.sampler).sweep if replays else self.sampler.sweep
        with tqdm(total=self.schedule.sweeps, initial=done, unit=" sweeps", disable=not progress, leave=False) as bar:
            while done < self.schedule.sweeps:
                if not self.options.phase(done).settling:
                    self._fix_effort()
                state, done = self._swept(sweep, state, rng, self.options.phase(done)), done + 1
                if (draw := self.schedule.draw_after(done)) is not None:
                    pointwise = self._keep(draw, state, pointwise)
                seconds = earlier + time.perf_counter() - started
                self.position = Position(done, state, rng.source.get_state(), pointwise, seconds)
                if after_sweep():
                    return
                bar.set_description_str("warm-up" if done <= self.schedule.warmup else "sampling", refresh=False)
                bar.update()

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

    def work(self, effort: Effort) -> list[float]:
        """The collapsed engine's passes, split-merge tries and nominal nanoseconds in a sweep, on average over the
        chains. They are found in a trial from the present state, which is then thrown away.
        """
        assert self.position is not None and isinstance(self.sampler, Collapsed)
        rng, blocks = self.rng(self.position.sweeps, _TRIAL), self._blocks(self.position.state)
        done = torch.cat([self.sampler.collapsed_passes(block_state, rng, effort).done for _, block_state in blocks])
        # The harmonic mean for the tries: a chain that still has many small clusters makes a great many cheap ones.
        done[:, 1] = 1 / done[:, 1].clamp(min=1)
        passes, per_try, nanoseconds = (self.processes.add(done.sum(0)) / self.options.chains).tolist()
        return [passes, 1 / per_try, nanoseconds]

    def _fix_effort(self) -> None:
        """Once adaptation is over, the numbers of moves must not depend on the state."""
        if isinstance(self.sampler, Collapsed) and None in (self.options.passes, self.options.split_merges):
            passes, tries, _ = self.work(self.options.effort)
            self.options = self.options._with_defaults(passes=round(passes), split_merges=math.ceil(tries / passes))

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
            values, log_likelihoods = self.observe(block_state)
            self.outbox.put(draw, block, values)
            pointwise = Pointwise.add(pointwise, log_likelihoods)
        self.outbox.finished(draw)
        return pointwise

    def observe(self, state: Any) -> tuple[dict[str, Tensor], Tensor]:
        """What a draw keeps, and the log likelihoods [chain, point]."""
        (labels, traces), log_likelihoods = self.sampler.observe(state)
        values = {"trace/log_likelihood": log_likelihoods.sum(1)}
        for name, partition in self.partitions.items():
            values[f"labels/{name}"] = labels[name].to(label_dtype(partition.limit))
            # Sorted, so that rounding cannot make the entropy depend on the labelling.
            shares = count_labels(labels[name].long(), partition.limit).sort().values / labels[name].shape[-1]
            values[f"trace/{name}_clusters"] = (shares > 0).sum(-1, dtype=torch.int16)
            values[f"trace/{name}_entropy"] = torch.special.entr(shares).cumsum(-1)[..., -1]
        return values | {f"trace/{name}": trace for name, trace in traces.items()}, log_likelihoods


def _padded(tensor: Tensor, slots: int, value: float) -> Tensor:
    return torch.nn.functional.pad(tensor, (0, slots - tensor.shape[-1]), value=value)
