"""`fit` and `resume`: from a model and data to results."""

import os
import shlex
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.backends.caching import cache_notes
from torchpart.backends.compiling import Compiling, Stopwatch
from torchpart.data.base import Data
from torchpart.errors import InputError, ProcessLost, Terminated, warn
from torchpart.fits import load
from torchpart.fits.fit import Fit
from torchpart.fits.sampled import SampledFit
from torchpart.fits.variational import VariationalFit
from torchpart.inference.auto_tuning import SAVED_AS, AutoTuning
from torchpart.inference.device import facts_of, one_gpu_each, placed
from torchpart.inference.memory import check_restart, naming_the_key_to_lower
from torchpart.inference.options import Options
from torchpart.inference.process_group import ProcessGroup, join_processes, posting_failures
from torchpart.inference.sampling import Sampling
from torchpart.inference.start import Origin, origin_of, with_room_for
from torchpart.inference.variational import Optimisation
from torchpart.inference.watcher import Callback, Watcher
from torchpart.models.base import Model
from torchpart.models.bound import Bound, bind
from torchpart.ops.placement import full_precision, without_default_device, without_spinning
from torchpart.storage import folder
from torchpart.storage.claim import claimed, latest, place_for
from torchpart.storage.record import Record

_COMPILING = "Compiling the loops for this model and kernel. Later fits take them from a cache."
_FLOAT64 = "The run is in float64, since float32 cannot hold these values' log densities precisely enough."
_OWN_PROGRAM = (
    "The factors were learnt under your own program, but the ELBO, the choice among restarts and the labels' "
    "probabilities are those of the unchanged model."
)


@without_default_device()
@torch.no_grad()
@without_spinning()
@full_precision()
@posting_failures()
def fit(
    model: Model,
    data: Data,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
    report: bool = True,
    distributed: bool = False,
    program: Any = None,
    callback: Callback | None = None,
    **inference: Any,
) -> Fit:
    """Fit a model to data.

    Whatever casts doubt on the result is raised as a `TorchpartWarning`, and kept in `summary()["warnings"]`.

    Args:
        model: Such as `FiSAN()`. The settings that it leaves out are set from the data.
        data: Of the kind that the model takes.
        out: A folder to save the run in. A sampler keeps checkpoints there.
        force: Whether to replace a run that is already in `out`, once the new one is whole. Otherwise that is refused
            before any work.
        progress: Whether to show progress bars on standard error.
        report: Whether a saved run gets its `report.html`.
        distributed: Whether the processes that torchrun started share the work. Each must make this same call, and each
            gets the whole fit.
        program: A subclass of `NestedProgram`, for `method="svi"` to run.
        callback: For logging: `callback(step, metrics)` is called as the fit goes, by the first process. A variational
            fit gives its best `elbo`, which on a large table is at first a sample's. A sampler gives means over its
            chains, such as `log_likelihood`, every few sweeps. It changes no draw.
        **inference: The keys of a config's `[inference]` table, such as `method`, `seed` and `device`. `start` may also
            be a `Fit`.

    Returns:
        The results.

    Example:
        ```python
        fit = tp.fit(tp.HDP(), data, chains=4, seed=1)
        print(fit)
        ```
    """
    began = time.perf_counter()
    if not isinstance(model, Model):
        raise InputError(f"model must be a model, such as FiSAN(), not {model!r}.")
    watcher = Watcher(progress, callback)
    bound = bind(model, data)
    start = inference.pop("start") if isinstance(inference.get("start"), Fit) else None
    asked = Options.from_table(inference, "inference")
    if program is not None and (asked.method != "svi" or "svi" not in bound.methods):
        raise InputError('program is for method = "svi", in the models that have it.')
    bound.admit()
    bound = bound.resolved()
    processes = join_processes(distributed, asked.device)
    has_chains = inference.get("chains") is not None
    asked, of_device = processes.lead(lambda: placed(asked, bound, processes.size, has_chains))
    tuning = AutoTuning.of(model, bound, asked)
    tuning.notes[:0] = bound.data.notes  # a saved table is not tidied again, so a resumed run would lack some
    if (start or asked.start) and "cavi" not in bound.methods:
        start, asked = None, replace(asked, start=None)
        tuning.notes.append(f"inference.start was not used, since {model.name} has no variational fit to start from.")
    source = start or (Path(asked.start) if asked.start else None)
    if origin := None if source is None else origin_of(source, bound):
        bound = with_room_for(origin, bound, tuning.caps)
    asked = _given_start_and_program(asked, bound, origin, program)
    options, path = processes.lead(lambda: (asked.resolve(bound), None if out is None else Path(out)))
    tuning.notes += [*bound.notes(), *of_device]
    if options.dtype == "float32" and bound.needs_float64():
        options = replace(options, dtype="float64")
        tuning.notes.append(_FLOAT64)
    watcher = watcher if processes.leads else Watcher()
    compiling = _compiling(watcher.progress)
    finalists = origin.finalists if origin else {}

    with _claimed_by_the_leader(path, processes), naming_the_key_to_lower(options):
        place = path and processes.lead(lambda: place_for(path, bound.result_files, force, bound.data.source))
        if options.samples:
            sampling = Sampling(tuning, place, processes, compiling, finalists)
            sampling.begin(tuning.narrowed(bound, options.starting_limit), options)
            result = _sample(sampling, path, watcher, report, began)
        else:
            with compiling.listening():
                result, seconds = _optimise(bound, options, tuning, processes, watcher, finalists, program)
            _close(result, tuning, processes, compiling, seconds, began)
            if place is not None:
                processes.lead(lambda: result.write(place, report))
    return _warn(result)


@without_default_device()
@torch.no_grad()
@without_spinning()
@full_precision()
@posting_failures()
def resume(
    path: str | os.PathLike[str] | Fit,
    draws: int | None = None,
    *,
    progress: bool = True,
    report: bool = True,
    device: str | torch.device | None = None,
    distributed: bool = False,
    callback: Callback | None = None,
) -> Fit:
    """Finish an interrupted run, or extend a finished one.

    On the same CPU or GPU and number of processes, the draws are those that one uninterrupted run would have made.

    Args:
        path: The run's folder, which is brought up to date. Or a fit, which is left as it is, and so is any folder.
        draws: How many each chain should have in the end.
        progress: Whether to show progress bars on standard error.
        report: Whether a saved run gets its `report.html`.
        device: In place of the run's own. On a GPU, the tensor engine goes on.
        distributed: As for `fit`.
        callback: Likewise.

    Returns:
        The results of the whole run.

    Example:
        ```python
        tp.fit(tp.HDP(), data, draws=100, out="runs/short")
        longer = tp.resume("runs/short", draws=300)
        ```
    """
    out = None if isinstance(path, Fit) else Path(path)
    if out and draws is None and (out / folder.SUMMARY).exists() and not (latest(out) / folder.POSITION).exists():
        return _warn(load(out))  # there is nothing to write, so the folder may be read-only
    own_device = path.record.inference["device"] if isinstance(path, Fit) else folder.read_device(latest(Path(path)))
    processes = join_processes(distributed, str(device or own_device))
    watcher = Watcher(progress, callback) if processes.leads else Watcher()
    with _claimed_by_the_leader(out, processes):
        result = _resumed(path if isinstance(path, Fit) else Path(path), draws, device, processes, watcher, report)
    return _warn(result)


def _resumed(
    path: Path | Fit, draws: int | None, device: Any, processes: ProcessGroup, watcher: Watcher, report: bool
) -> Fit:
    began = time.perf_counter()
    out = None if isinstance(path, Fit) else path
    run = "this fit" if out is None else f"the run in {out}"
    place = out and latest(out)
    bound, finished, interrupted = _progress(place or path)
    last = interrupted or finished
    assert last is not None
    options = Options.from_table(last.inference, "inference")
    if device:
        options = replace(options, device=device)
        options = replace(options, engine="tensor") if "cuda" in options.device else options
    options = one_gpu_each(options, processes.size)[0]
    processes.add(torch.zeros(1))  # the leader must not write until all have read
    if not options.samples and draws is not None:
        raise InputError(f"{run} is variational, so it has no draws to extend.")
    if interrupted is None and draws in (None, options.draws):
        result = path if isinstance(path, Fit) else load(path)
        processes.lead(lambda: None if out is None or (out / folder.SUMMARY).exists() else result.finish(out, report))
        return result
    notes = list(last.facts["_run_notes"])
    tuning = AutoTuning(**last.facts.get(SAVED_AS, {"notes": notes}))
    if draws is not None:
        options = replace(options, draws=draws)
        tuning = AutoTuning(notes=tuning.notes)
    sweeps = max(record.facts.get("_position", {}).get("sweeps", 0) for record in (finished or last, last))
    if (kept := (sweeps - options.schedule.warmup) // options.schedule.thin) > options.schedule.draws:
        raise InputError(f"{run} already has {kept} draws, and cannot be cut to {options.draws}.")
    sampling = Sampling(tuning, place, processes, _compiling(watcher.progress), last.section("start"))
    with naming_the_key_to_lower(options):
        sampling.take_up(bound, options, finished, interrupted)
        del finished, interrupted, last
        return _sample(sampling, out, watcher, report, began - sampling.seconds)


@contextmanager
def _claimed_by_the_leader(path: Path | None, processes: ProcessGroup) -> Iterator[None]:
    with ExitStack() as stack:
        if path is not None:
            processes.lead(lambda: stack.enter_context(claimed(path)))
        yield
        processes.lead(stack.close)  # no process goes on until the run is in its place


def _progress(run: Path | Fit) -> tuple[Bound, Record | None, Record | None]:
    """The finished run and the checkpoint, of which there is at least one."""
    if not isinstance(run, Fit):
        return folder.read_progress(run)
    if isinstance(run, SampledFit) and not run.record.section("pointwise"):
        raise InputError("one mode of a fit cannot be resumed by itself. Resume the whole fit.")
    return run.bound, run.record, None


def _given_start_and_program(asked: Options, bound: Bound, start: Origin | None, program: Any) -> Options:
    """Either sets the family, unless that is given. A start replaces the other starts, and a program has no moves."""
    if program is not None:
        asked = replace(asked, family=bound.program_type(program, asked.family).family, refine=False)
    return replace(asked, scouts=0, finalists=1).with_defaults(family=start.family) if start else asked


def _compiling(progress: bool) -> Compiling:
    return Compiling(lambda: tqdm.write(_COMPILING, sys.stderr) if progress else None)


def _optimise(
    bound: Bound,
    options: Options,
    tuning: AutoTuning,
    processes: ProcessGroup,
    watcher: Watcher,
    start: Mapping[str, Tensor],
    program: Any,
) -> tuple[Fit, dict[str, float]]:
    """A variational fit, made again while its truncation binds, and its seconds."""

    def check(bound: Bound) -> None:
        processes.lead(lambda: check_restart(bound, options))

    check(bound)
    factors = {name: of_finalists[0] for name, of_finalists in start.items()} or None
    on_inference, on_results = Stopwatch(), Stopwatch()
    while True:
        with on_inference.timing():
            record, finalists = Optimisation(bound, options, watcher, processes).run(factors, program)
        record.facts |= {"engine": "tensor", **facts_of(options.placement().device)}
        record.arrays |= {f"start/{name}": factor for name, factor in start.items()}
        with on_results.timing():
            result = VariationalFit.conclude(bound, record, finalists)
        if (wider := tuning.widen(result, check)) is None:
            break
        bound = wider
    record.facts["warnings"] += [_OWN_PROGRAM] * (program is not None)
    return result, {"inference": on_inference.seconds, "results": on_results.seconds}


def _sample(sampling: Sampling, path: Path | None, watcher: Watcher, report: bool, began: float) -> Fit:
    """`path` is the folder that the user named."""
    out, processes = sampling.out, sampling.processes
    with sampling.stopping_on_sigterm():
        try:
            with sampling.compiling.listening():
                result = sampling.run(watcher)
            seconds = {"inference": sampling.seconds, "results": sampling.on_results.seconds}
            _close(result, sampling.tuning, processes, sampling.compiling, seconds, began)
            if out is not None:
                processes.lead(lambda: result.finish(out, report))
        except (KeyboardInterrupt, ProcessLost, Terminated, torch.OutOfMemoryError) as stop:
            if out is not None:
                if processes.size == 1:  # a checkpoint needs every process, so a group falls back on its last one
                    sampling.save()
                stop.add_note(f"To go on from here: torchpart resume {shlex.quote(str(path))}")
            raise
    return result


def _close(
    result: Fit,
    tuning: AutoTuning,
    processes: ProcessGroup,
    compiling: Compiling,
    seconds: dict[str, float],
    began: float,
) -> None:
    of_length = [tuning.note_on_length] if tuning.note_on_length else []
    of_this_machine = [*cache_notes(), *compiling.failures.values()]
    result.record.facts |= {
        "notes": [*dict.fromkeys([*tuning.notes, *result.data.notes, *of_length]), *result.notes(), *of_this_machine],
        "_run_notes": tuning.notes,  # those that still hold if the run is extended
        "processes": processes.size,
        "seconds": seconds | {"compiling": compiling.seconds, "total": time.perf_counter() - began},
    }


def _warn(result: Fit) -> Fit:
    for message in result.summary()["warnings"]:
        warn(message)
    return result
