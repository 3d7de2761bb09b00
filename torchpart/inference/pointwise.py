"""The points' log likelihoods beside the traces, for ArviZ."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.inference.chains import Chains
from torchpart.inference.options import Options
from torchpart.inference.stacking import further_states
from torchpart.ops.batch import spans
from torchpart.ops.placement import CPU
from torchpart.ops.random import Rng
from torchpart.ops.threads import without_spinning
from torchpart.results.fit import Fit

MOST_VALUES = 5 * 10**7
MOST_DRAWS, FEWEST_SWEEPS = 4000, 10
_STREAM = (0, 4)


@torch.no_grad()
@without_spinning()
def with_log_likelihoods(fit: Fit) -> tuple[dict[str, np.ndarray], np.ndarray, list[int]]:
    """Of further draws of every chain: the traces, the log likelihoods [chain, draw, point], and the points' numbers.

    Points count from 1, slice by slice and in the table's order. One that has no values is left out.
    """
    record, options = fit._record, replace(Options.of_run(fit._record.inference), device="cpu")
    chains = Chains(fit.model._sampler(fit.data, options.engine, CPU), fit._partitions, options)
    draws = min(MOST_DRAWS, MOST_VALUES // max(partition.labels for partition in fit._partitions.values()))
    sweeps = max(FEWEST_SWEEPS, min(options.schedule.draws, draws // options.chains))
    rng, blocks = Rng(record.inference["seed"], *_STREAM), []
    for block in spans(options.chains, chains.block):
        kept = []
        for state in further_states(record, chains.sampler, range(block.start, block.stop), sweeps, rng):
            values, logs = chains.observe(state)
            traces = {name.removeprefix("trace/"): value for name, value in values.items() if name.startswith("trace/")}
            kept.append({name: traces[name] for name in traces if chains.sampler.trace_axes.get(name, ()) is not None})
            kept[-1]["points"] = in_table_order(fit, logs.float())
        blocks.append({name: torch.stack([draw[name] for draw in kept], 1) for name in kept[0]})
    found = {name: torch.cat([block[name] for block in blocks]).numpy() for name in blocks[0]}
    points = np.flatnonzero(found["points"].any((0, 1)))
    return found, found.pop("points")[..., points].astype(np.float64), (points + 1).tolist()


def in_table_order(fit: Fit, logs: Tensor) -> Tensor:
    """A sampler of grouped data has its items sorted by group."""
    if not isinstance(data := fit.data, GroupedData):
        return logs
    position = data._group[data._first_rows()].argsort(stable=True).argsort()
    return logs.unflatten(1, (-1, len(position)))[..., position].flatten(1)
