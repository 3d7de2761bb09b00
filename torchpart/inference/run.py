"""`fit` and `resume`: from a model and data to results."""

import os
import shlex
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchpart.data.base import Data
from torchpart.errors import InputError, TorchpartWarning
from torchpart.inference.cavi import run_cavi
from torchpart.inference.options import Options
from torchpart.inference.sampling import Sampling
from torchpart.models.base import Model
from torchpart.posterior import folder
from torchpart.posterior.fit import Fit
from torchpart.posterior.load import load
from torchpart.posterior.sampled import SampledFit
from torchpart.posterior.variational import VariationalFit


@torch.no_grad()
def fit(
    model: Model,
    data: Data,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
    **inference: Any,
) -> Fit:
    """Fit `model` to `data`.

    `inference` takes the keys of the config's `[inference]` table, such as `method`, `seed` and `device`. With `out`,
    the run is saved to that folder, and a sampler keeps checkpoints there; a folder that already holds a run is refused
    before any work unless `force` is true. Whatever casts doubt on the result is raised as a `TorchpartWarning` and
    kept in `summary()["warnings"]`.
    """
    began = time.perf_counter()
    if not isinstance(model, Model):
        raise InputError(f"model must be a model, such as FiSAN(), not {model!r}.")
    if not isinstance(data, model._data_type):
        raise InputError(f"{model.name} needs {model._data_type._kind()}, not {type(data).__name__}.")
    options = Options._from_table(inference, "inference").resolve(model, len(data._frame))
    model._admit(data)
    model = model._resolve(data)
    path = None if out is None else Path(out)
    if path is not None:
        folder.check_free(path, force, data._source)

    if options.samples:
        sampling = Sampling(model, data, options)
        if path is not None:
            folder.begin(path, data, sampling.config)
            sampling.save_to(path)
        return _warn(_sample(model, data, sampling, path, progress, began))

    started = time.perf_counter()
    record = run_cavi(model, data, options, progress)
    seconds = time.perf_counter() - started
    result = VariationalFit._conclude(model, data, record)
    record.facts["seconds"] = {"inference": seconds, "total": time.perf_counter() - began}
    if path is not None:
        result.save(path, force=force)
    return _warn(result)


@torch.no_grad()
def resume(path: str | os.PathLike[str], draws: int | None = None, *, progress: bool = True) -> Fit:
    """Finish the interrupted run in the folder `path`, or extend a finished one to `draws` for each chain.

    On the same machine, the draws are those that one uninterrupted run would have made.
    """
    began, path = time.perf_counter(), Path(path)
    model, data, finished, interrupted = folder.read_progress(path)
    latest = interrupted or finished
    assert latest is not None
    options = Options._from_table(latest.inference, "inference")
    if not options.samples and draws is not None:
        raise InputError(f"the run in {path} is variational, so it has no draws to extend.")
    if interrupted is None and draws in (None, options.draws):
        result = load(path)
        if not (path / folder.SUMMARY).exists():
            result._finish(path)
        return _warn(result)
    options = options if draws is None else replace(options, draws=draws)
    sweeps = max(record.facts.get("_position", {}).get("sweeps", 0) for record in (finished or latest, latest))
    if (kept := (sweeps - options.warmup) // options.thin) > options.draws:
        raise InputError(f"the run in {path} already has {kept} draws, and cannot be cut to {options.draws}.")
    sampling = Sampling(model, data, options, extending=finished is not None)
    sampling.save_to(path, finished, interrupted)
    earlier = sampling.chains.position.seconds if sampling.chains.position else 0.0
    del finished, interrupted, latest
    return _warn(_sample(model, data, sampling, path, progress, began - earlier))


def _sample(model: Model, data: Data, sampling: Sampling, out: Path | None, progress: bool, began: float) -> Fit:
    try:
        record, seconds = sampling.run(progress)
        result = SampledFit._conclude(model, data, record)
        record.facts["seconds"] = {"inference": seconds, "total": time.perf_counter() - began}
        if out is not None:
            result._finish(out)
    except KeyboardInterrupt as interrupt:
        if out is not None:
            sampling.save()
            interrupt.add_note(f"To go on from here: torchpart resume {shlex.quote(str(out))}")
        raise
    return result


def _warn(result: Fit) -> Fit:
    for message in result.summary()["warnings"]:
        warnings.warn(message, TorchpartWarning, stacklevel=4)
    return result
