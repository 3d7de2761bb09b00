"""A whole sampled fit, from its start or from where it stopped."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.backends.compiling import Compiling, Stopwatch
from torchpart.data.multiview import UnitData
from torchpart.errors import InputError, Terminated
from torchpart.fits.sampled import SampledFit
from torchpart.inference import auto_tuning
from torchpart.inference.auto_tuning import LOOK_EVERY, SAVED_AS, AutoTuning
from torchpart.inference.chains import Chains, Start, Work
from torchpart.inference.checkpoint import Checkpoint, describe, restore, restore_draws
from torchpart.inference.device import facts_of
from torchpart.inference.memory import check_memory, release_freed_memory
from torchpart.inference.options import Options, Schedule
from torchpart.inference.process_group import ProcessGroup
from torchpart.inference.start import labels_from
from torchpart.inference.watcher import Watcher
from torchpart.inference.weighing import weighed_modes
from torchpart.models.bound import Bound
from torchpart.ops.placement import threads_for_compiled_loops
from torchpart.results.diagnostics import judged, shortfall
from torchpart.storage import folder
from torchpart.storage.record import Record

LARGE_STATE_BYTES = 2**26
"""With less working memory than this, tensor operations are too small to gain from PyTorch's threads."""
_ADVICE = "To go further, raise inference.max_seconds, or set inference.draws and inference.thin."


class Sampling:
    """Keeps checkpoints in `out`, if that is a folder. `start` has the factors of any variational fit to start from."""

    bound: Bound
    chains: Chains

    def __init__(
        self,
        tuning: AutoTuning,
        out: Path | None,
        processes: ProcessGroup,
        compiling: Compiling,
        start: dict[str, Tensor],
    ) -> None:
        self.start = start
        self.tuning, self.out, self.processes, self.compiling = tuning, out, processes, compiling
        self.checkpoint: Checkpoint | None = None
        self.saved = self.began = time.perf_counter()
        self.on_results = Stopwatch()
        self.out_of_time = self.told_to_stop = False

    def begin(self, bound: Bound, options: Options) -> None:
        self._prepare(bound, options)
        if (out := self.out) is not None:
            self.processes.lead(lambda: folder.begin(out, bound.data, self._config(), self.start))
        self._keep_checkpoints()

    def take_up(self, bound: Bound, options: Options, finished: Record | None, interrupted: Record | None) -> None:
        """Go on from what the folder holds: a finished run, a checkpoint, or both."""
        self._prepare(bound, options, copies=1 + (finished is not None))
        if finished is not None:
            restore(self.chains, finished)
            restore_draws(self.chains, 0, finished.arrays)
        self._keep_checkpoints(interrupted)
        self.began -= self.seconds - self.tuning.compiling_seconds

    @property
    def seconds(self) -> float:
        """Those that all the sweeps have taken."""
        return self.tuning.abandoned_seconds + (self.chains.position.seconds if self.chains.position else 0.0)

    def run(self, watcher: Watcher) -> SampledFit:
        is_small = self.chains.sampler.chain_bytes * self.chains.count < LARGE_STATE_BYTES
        is_compiled = self.chains.device.type == "cpu" and (self.chains.sampler.compiled or is_small)
        watcher.step = self.chains.position.sweeps if self.chains.position else 0
        with threads_for_compiled_loops(is_compiled):
            while True:
                self._sweep_to_the_end(watcher)
                with self.on_results.timing():
                    fit = SampledFit.judge(self.bound, self._record())
                options = self.chains.options
                if (left := self._seconds_left()) <= 0:
                    break
                can_start_again = left >= (self.tuning.max_seconds or 0) / 2
                check = partial(self._checked_chains, options=options)
                if can_start_again and (wider := self.tuning.widen(fit, check)):
                    self.tuning.abandoned_seconds = self.processes.lead(lambda: self.seconds)
                    del fit
                    self.begin(wider, options)
                elif not self._lengthen(fit):
                    break
            if self.out_of_time or (self._seconds_left() <= 0 and not fit.record.facts["converged"]):
                self._note(f"inference.max_seconds ({self.tuning.max_seconds:g}) stopped the run at")
            with self.on_results.timing():
                facts, arrays = self.processes.lead(partial(weighed_modes, fit, self.chains))
                fit.record.facts |= facts
                fit.record.arrays |= arrays
                del self.chains.sampler  # its copies of a large table make room for the results
                release_freed_memory()
                fit.add_estimates()
        return fit

    @contextmanager
    def stopping_on_sigterm(self) -> Iterator[None]:
        """A scheduler sends it before it ends a job. A handler of the user's own is left in place.

        One process stops at once. Several go on until they next confer, since a checkpoint needs them all.
        """

        def stop(*_: object) -> None:
            was_told, self.told_to_stop = self.told_to_stop, True
            if self.processes.size == 1 and not was_told:
                raise Terminated

        earlier = signal.getsignal(signal.SIGTERM)
        is_ours = earlier == signal.SIG_DFL or getattr(earlier, "__module__", "").startswith("torchpart.")
        if self.out is None or not is_ours or threading.current_thread() is not threading.main_thread():
            yield
            return
        signal.signal(signal.SIGTERM, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, earlier)

    def save(self) -> None:
        release_freed_memory()
        if self.checkpoint is not None:
            compiling = {"compiling_seconds": self.tuning.compiling_seconds + self.compiling.seconds}
            self.checkpoint.save(self._config(), {SAVED_AS: asdict(self.tuning) | compiling})
        self.saved = time.perf_counter()

    def _sweep_to_the_end(self, watcher: Watcher) -> None:
        """All that a run changes as it goes, it changes between rounds."""
        running, done = None, self.chains.position.sweeps if self.chains.position else 0
        total = self.chains.schedule.sweeps
        with tqdm(total=total, initial=done, unit=" sweeps", disable=not watcher.progress, leave=False) as bar:
            while running is not self.chains:
                running = self.chains
                for sweeps in running.rounds():
                    watcher.tell(sweeps - done, running.metrics)
                    done = sweeps
                    if sweeps % LOOK_EVERY == 0:
                        self._grow_if_full(sweeps)
                    self._watch_the_clock(sweeps)
                    bar.set_description_str("warm-up" if sweeps <= running.schedule.warmup else "sampling", False)
                    bar.update(sweeps - bar.n)
                    if running is not self.chains:  # wider ones have taken over
                        break

    def _grow_if_full(self, sweeps: int) -> None:
        chains, tuning, key = self.chains, self.tuning, str(self.bound.growing_limit)
        has_room_for_all = not any(partition.limit_key for partition in chains.partitions.values())
        is_early = sweeps <= chains.sampler.first_look * (chains.options.adaptation or 0)
        if is_early or has_room_for_all or not tuning.may_grow(self.bound):
            return
        if not tuning.look(chains.options.chains, chains.count_at_limit()):
            return
        options = chains.options.with_defaults(starting_limit=getattr(self.bound.model, key))
        if grown := tuning.grow(self.bound, sweeps, partial(self._checked_chains, options=options, copies=2)):
            bound, wider = grown
            wider.take_over(chains)
            self.bound, self.chains = bound, wider
            if self.checkpoint is not None:
                self.checkpoint.chains = wider

    def _watch_the_clock(self, sweeps: int) -> None:
        """Keep to `max_seconds`, of which an unset warm-up may take half; and save a checkpoint if one is due."""
        options = self.chains.options
        if (limit := self.tuning.max_seconds) is not None and not self.out_of_time:
            left, schedule = self._seconds_left(), options.schedule
            half = (limit - self.tuning.abandoned_seconds) / 2
            if left <= 0 and sweeps < schedule.sweeps:
                self.out_of_time = True
                self._reschedule(auto_tuning.cut_short(schedule, sweeps))
            elif left <= half and sweeps < schedule.warmup and "warmup" in self.tuning.free:
                self._reschedule(schedule._replace(warmup=sweeps))
        is_due = time.perf_counter() - self.saved >= options.checkpoint_seconds
        is_due, must_stop = self.processes.add(torch.tensor([int(is_due), int(self.told_to_stop)])).tolist()
        if is_due or must_stop:
            self.save()
        if must_stop:
            raise Terminated

    def _seconds_left(self) -> float:
        """By the leader's clock, which stands still during compilation."""
        if (limit := self.tuning.max_seconds) is None:
            return float("inf")
        return self.processes.lead(lambda: limit - (time.perf_counter() - self.began - self.compiling.seconds))

    def _lengthen(self, fit: SampledFit) -> bool:
        """Whether the chains are to go on, as they have not converged and the budget is not spent."""
        chains, tuning, facts = self.chains, self.tuning, fit.record.facts
        warms_further = bool(facts["drifting"]) and "warmup" in tuning.free
        if facts["converged"] or chains.options.chains < 2 or not (tuning.most_draws or warms_further):
            return False
        schedule, needed = chains.schedule, shortfall(judged(facts), fit.record.inference)
        if tuning.max_seconds is not None:
            seconds = self._seconds_left()
            left = int(schedule.sweeps * seconds / (tuning.max_seconds - seconds))
        else:
            work = chains.work(chains.options.workload)
            whole_budget = self._budget(work)
            is_stuck = len(facts["modes"]) > 1 and not warms_further
            budget = int(whole_budget * (auto_tuning.SHARE_FOR_MODES if is_stuck else 1))
            left = budget - schedule.sweeps + schedule.warmup * ("warmup" not in tuning.free)
            hopeless = needed * schedule.draws * schedule.thin > auto_tuning.HOPELESS * whole_budget
            if hopeless and work is None and not warms_further:
                tuning.notes.append(f"The chains are too far from converging to do so within the budget. {_ADVICE}")
                return False
        longer = auto_tuning.warmed_further(schedule, left, tuning.free) if warms_further else None
        longer = longer or auto_tuning.longer(schedule, needed, left, tuning.free, tuning.most_draws)
        if longer is None or not self._has_room(longer):
            tuning.notes.append(f"The run is as long as its budget allows. {_ADVICE}")
            return False
        self._reschedule(longer)
        self._note("The run was lengthened, as the chains had not converged, to")
        self.save()
        return True

    def _budget(self, work: Work | None) -> int:
        """In sweeps. A warm-up that the user has set is not counted."""
        if work is None:
            return auto_tuning.FIXED_SWEEPS
        cells = self.chains.partitions["units"].labels if isinstance(self.bound.data, UnitData) else 0
        return auto_tuning.budget_for_work(work.cost, cells)

    def _has_room(self, schedule: Schedule) -> bool:
        try:
            self._checked_chains(self.bound, replace(self.chains.options, **schedule._asdict()), copies=2)
        except InputError:
            return False
        return True

    def _reschedule(self, schedule: Schedule) -> None:
        self.chains.reschedule(replace(self.chains.options, **schedule._asdict()))

    def _note(self, opening: str) -> None:
        """Of the run's length, in place of any earlier one."""
        warmup, draws, thin = self.chains.schedule
        self.tuning.note_on_length = f"{opening} warmup = {warmup}, draws = {draws} and thin = {thin}."

    def _config(self) -> dict[str, Any]:
        return folder.config(self.bound, self.chains.options.in_force(), self.start)

    def _prepare(self, bound: Bound, options: Options, copies: int = 1) -> None:
        self.bound, self.checkpoint = bound, None
        self.chains = self._checked_chains(bound, options, copies)
        release_freed_memory()

    def _checked_chains(self, bound: Bound, options: Options, copies: int = 1) -> Chains:
        """Makes every check that can refuse the run, and touches no file."""
        sampler = bound.sampler(options.engine, options.placement())
        start = Start(self.start, partial(labels_from, bound, self.start)) if self.start else None
        chains = Chains(sampler, bound.partitions(), options, self.processes, start)
        state, draw = chains.layout()
        self.processes.lead(lambda: check_memory(chains, state, draw, copies))
        chains.make_room(draw)
        return chains

    def _keep_checkpoints(self, interrupted: Record | None = None) -> None:
        if self.out is not None:
            self.checkpoint = Checkpoint(self.out, self.chains)
            if interrupted is not None:
                self.checkpoint.load(interrupted)
            self.save()

    def _record(self) -> Record:
        record = describe(self.chains)
        record.arrays |= {name: self.processes.join(store) for name, store in self.chains.draws.items()}
        record.facts |= {"engine": self.chains.options.engine, **facts_of(self.chains.device)}
        record.facts["dispersed_starts"] = not self.start
        axes = self.chains.sampler.trace_axes.items()
        record.facts["_trace_axes"] = {name: None if ids is None else list(map(str, ids)) for name, ids in axes}
        return record
