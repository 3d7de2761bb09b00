"""What the user asks of a run: the `[inference]` table, which is also `fit`'s keywords."""

import math
import os
import re
import secrets
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch

from torchpart.errors import InputError
from torchpart.models.base import component_count
from torchpart.models.bound import Bound
from torchpart.models.optimizers import FAMILIES, STRUCTURED
from torchpart.moves.sampler import Phase, Workload
from torchpart.ops.placement import Placement
from torchpart.settings import Settings, flag, integer, non_negative, one_of, positive, setting, text

_COMMON = ("method", "seed", "device", "dtype")
_VARIATIONAL = ("family", "restarts", "finalists", "max_iterations", "tolerance", "refine")
_SAMPLING = (
    *("engine", "chains", "superchains", "warmup", "adaptation", "draws", "thin", "passes", "split_merges"),
    *("scouts", "starting_limit", "checkpoint_seconds", "cuda_graph", "weigh_modes"),
)
"""`max_seconds` is not saved with them, but the counts that it led to; nor is `start`, but its factors."""
_KEYS = {"cavi": _VARIATIONAL, "svi": (*_VARIATIONAL, "batch_rows")}

RESTARTS, FINALISTS, MOST_FINALISTS = 32, 4, 64
SWEEPS = 1000
"""Of sampling, unless it is set."""
WARMUP = {"tensor": 1000, "collapsed": 250}
"""Sweeps, unless it is set. One of the collapsed engine's has several passes."""
SCOUTS, SCOUTING_SHARE, MOST_SCOUTING_SWEEPS = 32, 0.2, 50
"""Each scout makes this share of the adaptation's sweeps."""
MOST_SCOUTED_LABELS, LEAST_SCOUTED_ADAPTATION, LEAST_SCOUTED_SECONDS = 10_000, 100, 30
"""Unless `scouts` is set, a larger table has none; nor has a run that is told to be shorter."""
MOST_LABELS, FEWEST_DRAWS = 2**28, 25
"""Unless `draws` is set, a run on a large table keeps fewer draws, further apart, to hold about this many labels."""
USUAL_DRAWS, ENOUGH_DRAWS = 2**16, 100
"""Likewise, many chains keep about the first number between them, but at least the second each."""


def _device(key: str, value: Any) -> str:
    value = str(value) if isinstance(value, torch.device) else text(key, value)
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", value):
        raise InputError(f"{key} must be auto, cpu, cuda or cuda:N, not {value!r}.")
    return value


def _dtype(key: str, value: Any) -> str:
    return one_of("float64", "float32")(key, str(value).removeprefix("torch."))


def _path(key: str, value: Any) -> str:
    return os.path.abspath(os.path.expanduser(value if isinstance(value, os.PathLike) else text(key, value)))


class Schedule(NamedTuple):
    warmup: int
    draws: int
    thin: int

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def draw_after(self, sweeps: int) -> int | None:
        """The index of the draw that is kept once this many sweeps are done, if any is."""
        draws, remainder = divmod(sweeps - self.warmup, self.thin)
        return draws - 1 if draws > 0 and not remainder else None


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """Keys that belong to another method are checked and then ignored, so that one config serves several methods."""

    method: str | None = setting(text)
    seed: int | None = setting(integer(0, 2**63 - 1))
    device: str = setting(_device, "auto")
    dtype: str = setting(_dtype, "float64")

    family: str | None = setting(one_of(*FAMILIES))
    restarts: int | None = setting(integer(1, 100_000))
    finalists: int | None = setting(integer(1, MOST_FINALISTS))
    max_iterations: int | None = setting(integer(2))
    tolerance: float | None = setting(non_negative)
    refine: bool = setting(flag, True)
    start: str | None = setting(_path)
    batch_rows: int = setting(integer(1), 4096)
    shard: str = setting(one_of("auto", "restarts", "groups"), "auto")

    engine: str = setting(one_of("auto", "tensor", "collapsed"), "auto")
    chains: int = setting(integer(1), 8)
    superchains: int | None = setting(integer(2))
    scouts: int | None = setting(integer(0, 10_000))
    warmup: int | None = setting(integer(0))
    adaptation: int | None = setting(integer(0))
    draws: int | None = setting(integer(1))
    thin: int | None = setting(integer(1))
    passes: int | None = setting(integer(1, 10**6))
    split_merges: int | None = setting(integer(0, 10**6))
    starting_limit: int | None = setting(component_count)
    max_seconds: float | None = setting(positive)
    checkpoint_seconds: float = setting(non_negative, 30.0)
    cuda_graph: bool | None = setting(flag)
    weigh_modes: bool | None = setting(flag)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise InputError(
                f"superchains ({self.superchains}) must divide chains ({self.chains}), with two or more chains in each."
            )

    @property
    def samples(self) -> bool:
        return self.method not in _KEYS

    @property
    def schedule(self) -> Schedule:
        assert self.warmup is not None and self.draws and self.thin
        return Schedule(self.warmup, self.draws, self.thin)

    @property
    def workload(self) -> Workload:
        return Workload.of(self.passes, self.split_merges)

    @property
    def scouting_sweeps(self) -> int:
        return min(MOST_SCOUTING_SWEEPS, int(SCOUTING_SHARE * (self.adaptation or 0)))

    def phase(self, sweep: int) -> Phase:
        """During adaptation the workload is open even if it is set, so that a run's saved config repeats it."""
        assert self.adaptation is not None
        if sweep < min(self.adaptation, self.schedule.warmup):
            annealing = 1 - sweep / self.adaptation
            return Phase(sweep, annealing, Workload(annealing=annealing, is_kept=False))
        return Phase(sweep, workload=self.workload._replace(is_kept=self.schedule.draw_after(sweep + 1) is not None))

    def resolve(self, bound: Bound) -> Self:
        """Its model is resolved."""
        if self.method not in (None, *bound.methods):
            methods = ", ".join(bound.methods)
            raise InputError(f"inference.method: {bound.model.name} has no method {self.method!r}. It has: {methods}.")
        rows = len(bound.data.frame)
        stochastic = self.method == "svi"
        labels = self.chains * bound.labels()
        draws = self.draws or min(SWEEPS, usual_draws(self.chains), max(FEWEST_DRAWS, MOST_LABELS // labels))
        options = self.with_defaults(method=bound.methods[0])
        if options.samples:
            options = replace(options, engine=options._engine_for(bound))
            options = options.with_defaults(warmup=max(WARMUP[options.engine], 2 * (self.adaptation or 0)))
            options = options.with_defaults(adaptation=(options.warmup or 0) // 2)
            has_time = (self.max_seconds or math.inf) >= LEAST_SCOUTED_SECONDS
            is_worth_it = labels <= self.chains * MOST_SCOUTED_LABELS and not bound.anneals
            is_long = (options.adaptation or 0) >= LEAST_SCOUTED_ADAPTATION
            options = options.with_defaults(scouts=SCOUTS if has_time and is_worth_it and is_long else 0)
        restarts = self.restarts or max(8 if stochastic else RESTARTS, self.finalists or 0)
        if not options.samples and (self.finalists or 0) > restarts:
            raise InputError(f"inference.finalists ({self.finalists}) cannot be more than restarts ({restarts}).")
        return options.with_defaults(
            seed=secrets.randbelow(2**31),
            family=STRUCTURED,
            restarts=restarts,
            finalists=min(restarts, FINALISTS) if self.refine else 1,
            max_iterations=100 if stochastic else 1000,
            tolerance=max(0.1, float(f"{1e-4 * rows:.1e}")) if stochastic else max(1e-4, float(f"{1e-7 * rows:.1e}")),
            draws=draws,
            thin=1 if self.draws else SWEEPS // draws,
        )

    def _engine_for(self, bound: Bound) -> str:
        if self.engine == "collapsed" and self.engine not in bound.engines:
            raise InputError(f'inference.engine: {bound.model.name} has no collapsed engine. Use "tensor", or "auto".')
        tensor_only = [kernel.name for kernel, _ in bound.kernels() if not kernel.is_built_in]
        if self.engine == "collapsed" and tensor_only:
            raise InputError(
                f'inference.engine: the {tensor_only[0]} kernel has only tensor code. Use "tensor", or "auto".'
            )
        if self.engine == "collapsed" and "cuda" in self.device:
            raise InputError(
                'the collapsed engine runs on the CPU. Use inference.engine = "tensor", or device = "cpu".'
            )
        if self.engine != "auto":
            return self.engine
        if tensor_only or "collapsed" not in bound.engines or self.placement().device.type != "cpu":
            return "tensor"
        return "collapsed" if self.method == "marginal" or bound.suits_collapsed() else "tensor"

    def placement(self) -> Placement:
        on_cpu = self.device == "cpu" or (self.samples and self.engine == "collapsed")
        available = torch.cuda.device_count() if not on_cpu and torch.cuda.is_available() else 0
        device = torch.device(("cuda" if available else "cpu") if self.device == "auto" else self.device)
        if device.type == "cuda" and (device.index or 0) >= available:
            build = "" if torch.version.cuda else " This build of PyTorch is for the CPU only."
            raise InputError(
                f"inference.device is {self.device!r}, but PyTorch finds {available or 'no'} CUDA "
                f'device{"s" * (available != 1)} here.{build} Use device = "cpu", or "auto" (to resume: --device cpu).'
            )
        return Placement(device, getattr(torch, self.dtype))

    def in_force(self) -> dict[str, Any]:
        """The settings that the method uses."""
        used = (*_COMMON, *_KEYS.get(str(self.method), _SAMPLING))
        return {key: value for key, value in self.to_table().items() if key in used}


def usual_draws(chains: int) -> int:
    return max(ENOUGH_DRAWS, USUAL_DRAWS // chains)
