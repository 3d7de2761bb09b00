"""Starting from a variational fit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpart.data.base import Data
from torchpart.errors import InputError
from torchpart.models.base import Model
from torchpart.models.optimizers import STRUCTURED
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.results.fit import Fit
from torchpart.results.variational import VariationalFit


def checked_start(start: Fit, model: Model, data: Data) -> VariationalFit:
    if not isinstance(start, VariationalFit):
        raise InputError('inference.start must be a variational fit, made with method = "cavi" or "svi".')
    if start.model.name != model.name or start.model.kernel.name != model.kernel.name:
        raise InputError(
            f"inference.start is a fit of {start.model.name} with the {start.model.kernel.name} kernel, "
            f"not of {model.name} with the {model.kernel.name} kernel."
        )
    if not np.array_equal(start.data._variables.values, data._variables.values, equal_nan=True):
        raise InputError("inference.start is a fit of other data. It needs the same rows and columns of values.")
    return start


def with_room_for(start: Fit, model: Model, data: Data, unset: Iterable[str]) -> Model:
    """The model, with the truncations that were left `unset` as in `start`."""
    model = replace(model, **{key: getattr(start.model, key) for key in unset})
    for name, partition in model._partitions(data).items():
        if partition.limit < (limit := start._partitions[name].limit):
            raise InputError(f"model.{partition.limit_key} must be at least {limit}, as it is in inference.start.")
    return model


def labels_from(
    model: Model, data: Data, finalists: Mapping[str, Tensor], chains: range, rng: Rng
) -> dict[str, Tensor]:
    """[chain, item] for each partition. The `chains` take turns among the `finalists`, whose global factors are
    [finalist, ...], and each draws its labels from the structured family at those factors.
    """
    problem, count = model._variational(data, STRUCTURED, CPU), len(next(iter(finalists.values())))
    saved = [{name: factor[index] for name, factor in finalists.items()} for index in range(count)]
    factors = [problem.finish(problem.restore(finalist))[1] for finalist in saved]
    first, partitions = model._approximation(data, factors[0]), list(model._partitions(data))
    drawn = [first.with_factors(factors[chain % count]).draw_labels(partitions, 1, rng) for chain in chains]
    return {name: torch.cat([labels[name] for labels in drawn]) for name in partitions}
