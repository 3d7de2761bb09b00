"""Fitting again under other priors, to see what the clusters owe to them."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from torchpart.errors import InputError, TorchpartWarning, warn
from torchpart.fits.fit import Fit
from torchpart.inference import run
from torchpart.inference.compare import compare_partitions
from torchpart.models.base import Model
from torchpart.settings import Gamma

FACTORS = (0.25, 4.0)
_KERNEL_SCALES = ("scale", "variance", "max_cluster_sd", "concentration", "rate", "size")
"""Of a kernel's keys, the first of these that it has says how alike a cluster's rows are expected to be."""
_OF_THIS_RUN = ("start", "device", "starting_limit")


def sensitivity(fit: Fit, progress: bool = True) -> pd.DataFrame:
    """Fit again with each concentration, and the kernel's scale, at a quarter of its value and at four times it.

    Args:
        fit: Its other settings stay, as do its seed and the length of its run.
        progress: Whether to show a progress bar on standard error.

    Returns:
        For each `setting`, `factor` and `partition`: the new `value`, which for a Gamma prior is its mean; the number
            of `clusters`; their `adjusted_rand` index with the given fit; whether the fit `converged`; and whether a
            full truncation `binds`. With views, times or responses, the figures are means over those. A scale
            for several variables has their geometric mean as its `value`.

    Example:
        ```python
        print(tp.sensitivity(fit))
        ```
    """
    if not isinstance(fit, Fit):
        raise InputError(f"sensitivity takes a fit, not {fit!r}.")
    inference = {key: value for key, value in fit.record.inference.items() if key not in _OF_THIS_RUN}
    inference["device"] = fit.record.inference["device"] if torch.cuda.is_available() else "cpu"
    rows = []
    for setting, factor, value, table in tqdm(list(_variants(fit.model)), "refits", disable=not progress, leave=False):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TorchpartWarning)
                other = run.fit(type(fit.model).from_table(table), fit.data, progress=False, **inference)
        except InputError as error:
            warn(f"{setting} cannot be {value:.3g}, so that fit is left out: {error}")
            continue
        summary = other.summary()
        for name in fit.partitions:
            row = {"setting": setting, "factor": factor, "value": value, "partition": name}
            row["clusters"] = np.mean(summary["clusters"][name])
            row["adjusted_rand"] = compare_partitions([fit, other], name).iloc[0, 1]
            rows.append(row | {"converged": summary["converged"], "binds": bool(other.full_limits())})
    if not rows:
        raise InputError(f"{fit.model.name} has no concentration, and its kernel no scale, that can be moved.")
    return pd.DataFrame(rows)


def _variants(model: Model) -> Iterator[tuple[str, float, float, dict[str, Any]]]:
    """Each setting's name, its factor, its new value and the model's table."""
    for key in model.to_table():
        if key.endswith("concentration") or key == "component_rate":
            for factor in FACTORS if isinstance(prior := getattr(model, key), float | Gamma) else ():
                if isinstance(prior, Gamma):
                    moved = Gamma(prior.shape, prior.rate / factor)
                    yield key, factor, moved.shape / moved.rate, _keys(model) | {key: moved}
                else:
                    yield key, factor, prior * factor, _keys(model) | {key: prior * factor}
    for key, factor in product(dict.fromkeys(key for _, key in _scales(_keys(model))), FACTORS):
        table = _keys(model)
        kernels = [kernel for kernel, own in _scales(table) if own == key]
        for kernel, moved in product(kernels, [key, "shape"] if key == "rate" else [key]):  # the prior mean stays
            if moved in kernel:
                kernel[moved] = (np.array(kernel[moved]) * factor).tolist()
        entries = np.concatenate([_diagonal(np.array(kernel[key])) for kernel in kernels])
        yield f"kernel.{key}", factor, float(np.exp(np.log(entries).mean())), table


def _keys(model: Model) -> dict[str, Any]:
    return {key: value for key, value in model.to_table().items() if key != "name"}


def _scales(table: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Of the kernels at any depth: a view's, or a part of a mixed one."""
    if isinstance(table, dict) and "name" in table:
        yield from [(table, key) for key in _KERNEL_SCALES if isinstance(table.get(key), float | list)][:1]
    for entry in table.values() if isinstance(table, dict) else table if isinstance(table, list) else ():
        yield from _scales(entry)


def _diagonal(scale: np.ndarray) -> np.ndarray:
    return scale.diagonal() if scale.ndim == 2 else scale.ravel()
