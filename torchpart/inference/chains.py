"""The chain runner: warm-up, thinning and recording, for any sampler."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.errors import not_finite
from torchpart.inference.options import Options
from torchpart.models.base import Partition, Phase, Sampler
from torchpart.ops.batch import count_labels, fieldwise, label_dtype
from torchpart.ops.random import Rng
from torchpart.posterior.criteria import Pointwise


class Position(NamedTuple):
    """All that decides the rest of a run, after a whole number of sweeps."""

    sweeps: int
    state: Any
    rng: Tensor
    pointwise: Pointwise | None
    seconds: float


class Chains:
    """`position` is replaced in one assignment after each sweep, so it is whole whenever the run is interrupted."""

    def __init__(self, sampler: Sampler[Any], partitions: dict[str, Partition], options: Options) -> None:
        self.sampler, self.partitions, self.options = sampler, partitions, options
        self.device = options.placement().device
        self.position: Position | None = None
        self.draws: dict[str, Tensor] = {}  # [chain, draw, ...], on the CPU

    def kept(self) -> int:
        return max(0, (self.position.sweeps if self.position else 0) - self.options.warmup) // self.options.thin

    def rng(self, *key: int) -> Rng:
        assert self.options.seed is not None
        return Rng(self.options.seed, *key, device=self.device)

    def layout(self) -> dict[str, Tensor]:
        """A draw of one chain, for its shapes and types."""
        return self._observe(self.sampler.start(1, self.rng()))[0]

    def allocate(self) -> None:
        size = (self.options.chains, self.options.draws)
        self.draws = {name: torch.empty(size + one.shape[1:], dtype=one.dtype) for name, one in self.layout().items()}

    def run(self, progress: bool, checkpoint: Callable[[], None]) -> None:
        options, rng = self.options, self.rng()
        started = saved = time.perf_counter()
        if self.position is None:
            superchains = options.superchains or options.chains
            state = self.sampler.start(superchains, rng)
            state = fieldwise(lambda field: field.repeat_interleave(options.chains // superchains, 0), state)
            self.position = Position(0, state, rng.source.get_state(), None, 0.0)
        done, state, rng_state, pointwise, earlier = self.position
        rng.source.set_state(rng_state)
        total, settling = options.warmup + options.draws * options.thin, options.warmup // 2
        with tqdm(total=total, initial=done, unit=" sweeps", disable=not progress, leave=False) as bar:
            for index in range(done, total):
                state = self.sampler.sweep(state, rng, Phase(index, max(0, settling - index) / max(1, settling)))
                # A restored state is contiguous, and the layout in memory can change the rounding.
                state = fieldwise(Tensor.contiguous, state)
                draw, remainder = divmod(index + 1 - options.warmup, options.thin)
                if draw > 0 and remainder == 0:
                    pointwise = self._keep(draw - 1, state, pointwise)
                now = time.perf_counter()
                self.position = Position(index + 1, state, rng.source.get_state(), pointwise, earlier + now - started)
                if now - saved >= options.checkpoint_seconds:
                    checkpoint()
                    saved = time.perf_counter()
                bar.set_description_str("warm-up" if index < options.warmup else "sampling", refresh=False)
                bar.update()

    def _keep(self, draw: int, state: Any, pointwise: Pointwise | None) -> Pointwise:
        values, log_likelihoods = self._observe(state)
        for name, value in values.items():
            self.draws[name][:, draw] = value
        if not self.draws["trace/log_likelihood"][:, draw].isfinite().all():
            raise not_finite("log likelihood")
        return Pointwise.add(pointwise, log_likelihoods)

    def _observe(self, state: Any) -> tuple[dict[str, Tensor], Tensor]:
        (labels, traces), log_likelihoods = self.sampler.observe(state)
        values = {"trace/log_likelihood": log_likelihoods.sum(1)}
        for name, partition in self.partitions.items():
            values[f"labels/{name}"] = labels[name].to(label_dtype(partition.limit))
            # Sorted, so that rounding cannot make the entropy depend on the labelling.
            shares = count_labels(labels[name].long(), partition.limit).sort().values / labels[name].shape[-1]
            values[f"trace/{name}_clusters"] = (shares > 0).sum(-1, dtype=torch.int16)
            values[f"trace/{name}_entropy"] = torch.special.entr(shares).cumsum(-1)[..., -1]
        return values | {f"trace/{name}": trace for name, trace in traces.items()}, log_likelihoods
