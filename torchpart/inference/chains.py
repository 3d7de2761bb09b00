"""The chain runner: warm-up, thinning and recording, for any sampler."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchpart.errors import InputError, not_finite
from torchpart.inference.graphs import Replayer
from torchpart.inference.options import Options
from torchpart.inference.team import ALONE, Team
from torchpart.models.base import Partition, Phase, Sampler
from torchpart.ops.batch import block_bytes, concatenate, count_labels, fieldwise, label_dtype, spans, take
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
    """One process's `own` chains.

    `position` is replaced in one assignment after each sweep, so it is whole whenever the run is interrupted.
    """

    def __init__(
        self, sampler: Sampler[Any], partitions: dict[str, Partition], options: Options, team: Team = ALONE
    ) -> None:
        self.sampler, self.partitions, self.options, self.team = sampler, partitions, options, team
        self.device, self.schedule = options.placement().device, options.schedule
        starts = options.superchains or options.chains
        if starts < team.size:
            key = "superchains" if options.superchains else "chains"
            raise InputError(
                f"{team.size} processes cannot share inference.{key} = {starts}. Raise it, or start fewer."
            )
        self.copies, own = options.chains // starts, team.part(starts)
        self.own = slice(own.start * self.copies, own.stop * self.copies)
        self.count = self.own.stop - self.own.start
        self.block = max(1, 2 * block_bytes(self.device) // sampler.chain_bytes)  # the chains that sweep together
        self.position: Position | None = None
        self.draws: dict[str, Tensor] = {}  # [chain, draw, ...], on the CPU

    def kept(self) -> int:
        return max(0, (self.position.sweeps if self.position else 0) - self.schedule.warmup) // self.schedule.thin

    def rng(self, *key: int) -> Rng:
        assert self.options.seed is not None
        process = (self.team.size, self.team.rank) if self.team.size > 1 else ()
        return Rng(self.options.seed, *key, *process, device=self.device)

    def layout(self) -> tuple[Any, dict[str, Tensor]]:
        """A state and a draw of one chain, for their shapes and types."""
        state = self.sampler.start(1, self.rng())
        return state, self._observe(state)[0]

    def stores(self, draw: dict[str, Tensor], draws: int) -> dict[str, Tensor]:
        return {name: torch.empty(self.count, draws, *one.shape[1:], dtype=one.dtype) for name, one in draw.items()}

    def lengthen(self, options: Options) -> None:
        """Make room for the draws that `options` ask for."""
        longer = self.stores({name: store[:, 0] for name, store in self.draws.items()}, options.schedule.draws)
        for name, store in self.draws.items():
            longer[name][:, : store.shape[1]] = store
        self.draws, self.options, self.schedule = longer, options, options.schedule

    def run(self, progress: bool, checkpoint: Callable[[], None]) -> None:
        (warmup, _, thin), settling, rng = self.schedule, self.schedule.warmup // 2, self.rng()
        started = saved = time.perf_counter()
        if self.position is None:
            blocks = spans(self.count // self.copies, self.block)
            state = concatenate([self.sampler.start(own.stop - own.start, rng) for own in blocks])
            state = fieldwise(lambda field: field.repeat_interleave(self.copies, 0), state)
            self.position = Position(0, state, rng.source.get_state(), None, 0.0)
        done, state, rng_state, pointwise, earlier = self.position
        rng.source.set_state(rng_state)
        sweep = (
            Replayer(self.sampler) if self.options.cuda_graph and self.device.type == "cuda" else self.sampler
        ).sweep
        with tqdm(total=self.schedule.sweeps, initial=done, unit=" sweeps", disable=not progress, leave=False) as bar:
            for index in range(done, self.schedule.sweeps):
                phase = Phase(index, max(0, settling - index) / max(1, settling))
                state = concatenate([sweep(own, rng, phase) for _, own in self._blocks(state)])
                # A restored state is contiguous, and the layout in memory can change the rounding.
                state = fieldwise(Tensor.contiguous, state)
                draw, remainder = divmod(index + 1 - warmup, thin)
                if draw > 0 and remainder == 0:
                    pointwise = self._keep(draw - 1, state, pointwise)
                now = time.perf_counter()
                self.position = Position(index + 1, state, rng.source.get_state(), pointwise, earlier + now - started)
                if self._is_due(now - saved >= self.options.checkpoint_seconds, index):
                    checkpoint()
                    saved = time.perf_counter()
                bar.set_description_str("warm-up" if index < warmup else "sampling", refresh=False)
                bar.update()

    def _is_due(self, due: bool, sweep: int) -> bool:
        """Several processes confer once in a few sweeps, which is also how they learn that one has died."""
        return due if self.team.size == 1 else sweep % 8 == 7 and bool(self.team.add(torch.tensor([int(due)])))

    def _blocks(self, state: Any) -> list[tuple[slice, Any]]:
        if self.block >= self.count:
            return [(slice(None), state)]
        return [(block, take(state, block)) for block in spans(self.count, self.block)]

    def _keep(self, draw: int, state: Any, pointwise: Pointwise | None) -> Pointwise | None:
        for block, own in self._blocks(state):
            values, log_likelihoods = self._observe(own)
            for name, value in values.items():
                self.draws[name][block, draw] = value
            pointwise = Pointwise.add(pointwise, log_likelihoods)
        if not self.draws["trace/log_likelihood"][:, draw].isfinite().all():
            raise not_finite("log likelihood")
        return pointwise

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
