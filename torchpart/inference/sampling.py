"""A whole sampled fit, from its start or from where it stopped."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from torchpart.data.base import Data
from torchpart.inference.chains import Chains
from torchpart.inference.checkpoint import Checkpoint, describe, fill, restore
from torchpart.inference.latitude import Latitude
from torchpart.inference.memory import check_memory
from torchpart.inference.options import Options
from torchpart.inference.team import Team
from torchpart.models.base import Model
from torchpart.posterior import folder
from torchpart.posterior.record import Record
from torchpart.posterior.sampled import SampledFit


class Sampling:
    """Keeps checkpoints in `out`, if that is a folder."""

    def __init__(self, data: Data, latitude: Latitude, out: Path | None, team: Team) -> None:
        self.data, self.latitude, self.out, self.team = data, latitude, out, team
        self.checkpoint: Checkpoint | None = None

    def begin(self, model: Model, options: Options) -> None:
        self._prepare(model, options)
        if (out := self.out) is not None:
            self.team.lead(lambda: folder.begin(out, self.data, self.config))
        self._keep_checkpoints()

    def take_up(self, model: Model, options: Options, finished: Record | None, interrupted: Record | None) -> None:
        """Go on from what the folder holds: a finished run, a checkpoint, or both."""
        self._prepare(model, options, copies=1 + (finished is not None))
        if finished is not None:
            restore(self.chains, finished)
            fill(self.chains, 0, finished.arrays)
        self._keep_checkpoints(interrupted)

    def run(self, progress: bool) -> tuple[SampledFit, float]:
        """The fit, and the seconds that all its sweeps have taken."""
        abandoned = 0.0
        while True:
            self.chains.run(progress, self.save)
            fit = SampledFit._judge(self.model, self.data, self._record())
            position, options = self.chains.position, self.chains.options
            assert position is not None
            if model := self.latitude.widen(fit, partial(self._checked_chains, options=options)):
                abandoned += position.seconds
                del fit
                self.begin(model, options)
            elif longer := self.latitude.lengthen(fit, options):
                self.chains.lengthen(longer)
                self.config["inference"] = longer.in_force()
                self.save()
            else:
                fit._add_estimates()
                return fit, abandoned + position.seconds

    def save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save({"_latitude": asdict(self.latitude)})

    def _prepare(self, model: Model, options: Options, copies: int = 1) -> None:
        self.model, self.checkpoint = model, None
        self.chains = self._checked_chains(model, options, copies)
        self.config = folder.config(model, self.data, options.in_force())

    def _checked_chains(self, model: Model, options: Options, copies: int = 1) -> Chains:
        """Makes every check that can refuse the run, and touches no file."""
        sampler = model._sampler(self.data, str(options.method), options.placement())
        chains = Chains(sampler, model._partitions(self.data), options, self.team)
        state, draw = chains.layout()
        self.team.lead(lambda: check_memory(chains, state, draw, copies))
        chains.draws = chains.stores(draw, chains.schedule.draws)
        return chains

    def _keep_checkpoints(self, interrupted: Record | None = None) -> None:
        if self.out is not None:
            self.checkpoint = Checkpoint(self.out, self.chains, self.config)
            if interrupted is not None:
                self.checkpoint.load(interrupted)
            self.save()

    def _record(self) -> Record:
        record = describe(self.chains)
        record.arrays |= {name: self.team.join(store) for name, store in self.chains.draws.items()}
        record.facts["_trace_axes"] = {
            name: None if entries is None else [str(entry) for entry in entries]
            for name, entries in self.chains.sampler.trace_axes.items()
        }
        return record
