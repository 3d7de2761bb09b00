"""Tables drawn from each model's prior, with the truth behind them, for scripts/studies/calibrate.py.

The partitions come from the models' restaurant processes, which share no code with their samplers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import torchpart as tp
from torchpart.models import MODELS
from torchpart.models.bound import bind, bound_type
from torchpart.ops.random import Rng

ITEMS, GROUPS, VIEWS, TIMES = 100, 5, 2, 3
PRECISION, FREEDOM, SCALE = 0.05, 8.0, 6.0
"""Of the Gaussian kernel. Clusters have a variance near 1, and means about 4 apart, so that some overlap."""
LOCATION_SD = 3.0
MEAN_SD, TIME_SD, BETWEEN_SD, CLUSTER_SD = 1.0, 2.0, 8.0, (0.5, 1.5)
"""Of the hierarchical normal kernel."""

_GAUSSIAN = tp.Gaussian(mean=0, mean_precision=PRECISION, degrees_of_freedom=FREEDOM, scale=SCALE)
_HIERARCHICAL = tp.HierarchicalNormal(
    mean=0,
    mean_variance=MEAN_SD**2,
    max_time_sd=TIME_SD,
    max_between_sd=BETWEEN_SD,
    min_cluster_sd=CLUSTER_SD[0],
    max_cluster_sd=CLUSTER_SD[1],
)
CASES: dict[str, Any] = {name: model(kernel=_GAUSSIAN) for name, model in MODELS.items()}
del CASES["linear_ddp"], CASES["weighted_ddp"]  # which are `dp` under other kernels
CASES["pitman_yor"] = tp.DP(discount=0.3, kernel=_GAUSSIAN)
CASES["shdp"] = replace(CASES["shdp"], location_mean=0, location_variance=LOCATION_SD**2)
CASES["trpm_hierarchical"] = tp.TRPM(kernel=_HIERARCHICAL)
"""Each has its default priors on the partitions."""


class Replicate(NamedTuple):
    data: Any
    labels: dict[str, np.ndarray]  # for each partition, [slice, item]
    values: dict[str, np.ndarray]  # likewise; a group's is the mean of its rows'
    means: np.ndarray  # [slice, component] of the finest partition; for shdp, [slice, group]: the locations


def replicate(model: Any, seed: int) -> Replicate:
    rng, (shape, as_data) = np.random.default_rng(seed), _layout(model)
    blank = as_data(rng.normal(size=shape))
    drawn = bind(model, blank).resolved().draw_prior(1, Rng(seed, 1))
    labels = {name: np.atleast_2d(partition[0].numpy()) for name, partition in drawn.items()}
    finest = list(labels.values())[-1]
    atoms = _hierarchical_atoms if isinstance(model.kernel, tp.HierarchicalNormal) else _gaussian_atoms
    means, deviations = atoms((len(finest), finest.max() + 1), rng)
    if isinstance(model, tp.SHDP):
        pairs, signs = finest // 2, 1 - 2 * (finest % 2)
        errors = signs * rng.normal(*(np.take_along_axis(parameter, pairs, 1) for parameter in (means, deviations)))
        means = rng.normal(0, LOCATION_SD, GROUPS)[labels["groups"]]
        values = means.repeat(ITEMS // GROUPS, 1) + errors
    else:
        values = rng.normal(*(np.take_along_axis(parameter, finest, 1) for parameter in (means, deviations)))
    by_item = {name: values.reshape(len(values), partition.shape[1], -1).mean(2) for name, partition in labels.items()}
    return Replicate(as_data(values), labels, by_item, means)


def _layout(model: Any) -> tuple[tuple[int, int], Callable[[np.ndarray], Any]]:
    """The shape [slice, item] of the values, and how they become data."""
    if isinstance(model, tp.TRPM):
        return (TIMES, ITEMS), lambda values: tp.PanelData.from_arrays(values.T)
    if isinstance(model, tp.THDP | tp.UniqueAtom | tp.EDP):
        return (VIEWS, ITEMS), lambda values: tp.MultiViewData.from_arrays(dict(zip("ab", values, strict=True)))
    if isinstance(model, tp.LSBP):
        return (1, ITEMS), lambda values: tp.GroupedData.from_arrays(values[0], covariates=np.linspace(0, 1, ITEMS))
    groups = GROUPS if bound_type(model).has_groups else 1
    return (1, ITEMS), lambda values: tp.GroupedData.from_arrays(values[0], np.arange(groups).repeat(ITEMS // groups))


def _gaussian_atoms(shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Their means and standard deviations."""
    deviations = np.sqrt(SCALE / rng.chisquare(FREEDOM, shape))
    return rng.normal(0, deviations / PRECISION**0.5), deviations


def _hierarchical_atoms(shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    of_times = rng.normal(rng.normal(0, MEAN_SD), rng.uniform(0, TIME_SD), (shape[0], 1))
    return rng.normal(of_times, rng.uniform(0, BETWEEN_SD, (shape[0], 1)), shape), rng.uniform(*CLUSTER_SD, shape)
