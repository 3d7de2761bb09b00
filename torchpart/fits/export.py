"""A fit's draws and replicates, in ArviZ's container."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpart.fits.further import with_log_likelihoods
from torchpart.models.bound import Bound
from torchpart.ops.random import Rng
from torchpart.results.parameters import PARAMETER_DRAWS
from torchpart.results.prediction import Drawn, replicates
from torchpart.storage.record import Record

MOST_REPLICATED = 10**7
"""Values in all the replicates."""


class Part(NamedTuple):
    """Some of the groups. Parts are built apart, since a column may have the name of a trace."""

    groups: dict[str, Any]
    dims: dict[Any, list[str]]  # the names of each array's axes
    coords: dict[str, Any]  # each axis's entries


def of_draws(
    bound: Bound, record: Record, traces: Mapping[str, Tensor], axes: Mapping[str, Any], log_likelihood: bool
) -> Part:
    """`axes` name the entries of the `traces` that are vectors."""
    dims = {name: [f"{name}_dim"] for name, entries in axes.items() if entries is not None}
    coords = {f"{name}_dim": axes[name] for name in dims}
    if not log_likelihood:
        return Part({"posterior": {name: trace.numpy() for name, trace in traces.items()}}, dims, coords)
    further, logs, points = with_log_likelihoods(bound, record)
    groups = {"posterior": {name: further[name] for name in traces}, "log_likelihood": {"values": logs}}
    return Part(groups, dims | {"values": ["point"]}, coords | {"point": points})


def of_replicates(bound: Bound, drawn: Callable[[int], Drawn], rng: Rng) -> Part:
    data = bound.data
    draws = max(1, min(PARAMETER_DRAWS, MOST_REPLICATED // data.variables.values.numel()))
    values = replicates(bound, drawn(draws), draws, rng)[0]
    groups = {
        "posterior_predictive": {name: values[name].to_numpy().reshape(1, draws, -1) for name in values},
        "observed_data": {name: data.as_given.frame[name].to_numpy() for name in values},
    }
    row = "row_" if "row" in values else "row"
    return Part(groups, {name: [row] for name in values}, {row: data.row_numbers})


def container(parts: Sequence[Part]) -> Any:
    whole, *others = map(_converted, parts)
    for other in others:
        (whole.extend if hasattr(whole, "extend") else whole.update)(other)
    return whole


def _converted(part: Part) -> Any:
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for a mistake, and a total log likelihood for a pointwise one.
        warnings.simplefilter("ignore")
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**part.groups, coords=part.coords, dims=part.dims)
        return arviz.from_dict(part.groups, coords=part.coords, dims=part.dims)
