"""`fit`: from a model and data to results."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from torchpart.data.base import Data
from torchpart.errors import InputError, TorchpartWarning
from torchpart.inference.cavi import run_cavi
from torchpart.inference.options import Options
from torchpart.models.base import Model
from torchpart.posterior import folder
from torchpart.posterior.fit import Fit
from torchpart.posterior.variational import VariationalFit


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
    the run is saved to that folder; one that already holds a run is refused before any work unless `force` is true.
    Whatever casts doubt on the result is raised as a `TorchpartWarning` and kept in `summary()["warnings"]`.
    """
    began = time.perf_counter()
    if not isinstance(model, Model):
        raise InputError(f"model must be a model, such as FiSAN(), not {model!r}.")
    if not isinstance(data, model._data_type):
        raise InputError(f"{model.name} needs {model._data_type.__name__}, not {type(data).__name__}.")
    options = Options._from_table(inference, "inference").resolve(model, len(data._frame))
    model = model._resolve(data)
    options.placement()
    if out is not None:
        folder.check_free(Path(out), force, data._source)

    with torch.no_grad():
        started = time.perf_counter()
        record = run_cavi(model, data, options, progress)
        seconds = time.perf_counter() - started
        result = VariationalFit._conclude(model, data, record)
    record.facts["seconds"] = {"inference": seconds, "total": time.perf_counter() - began}
    if out is not None:
        result.save(out, force=force)
    for message in result.summary()["warnings"]:
        warnings.warn(message, TorchpartWarning, stacklevel=2)
    return result
