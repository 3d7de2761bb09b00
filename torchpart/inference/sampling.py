"""A whole sampled fit, from its start or from where it stopped."""

from pathlib import Path

from torchpart.data.base import Data
from torchpart.inference.chains import Chains
from torchpart.inference.checkpoint import Checkpoint, describe, fill, restore
from torchpart.inference.memory import check_memory
from torchpart.inference.options import Options
from torchpart.models.base import Model
from torchpart.posterior import folder
from torchpart.posterior.record import Record


class Sampling:
    def __init__(self, model: Model, data: Data, options: Options, extending: bool = False) -> None:
        """Makes every check that can refuse the run, and touches no file."""
        sampler = model._sampler(data, str(options.method), options.placement())
        self.chains = Chains(sampler, model._partitions(data), options)
        check_memory(self.chains, copies=1 + extending)
        self.chains.allocate()
        self.config = folder.config(model, data, options.in_force())
        self.checkpoint: Checkpoint | None = None

    def save_to(self, out: Path, finished: Record | None = None, interrupted: Record | None = None) -> None:
        """Keep checkpoints in `out`, and take up what it holds: a finished run, a checkpoint, or both."""
        if finished is not None:
            restore(self.chains, finished)
            fill(self.chains, 0, finished.arrays)
        self.checkpoint = Checkpoint(out, self.chains, self.config)
        if interrupted is not None:
            self.checkpoint.load(interrupted)
        self.checkpoint.save()

    def run(self, progress: bool) -> tuple[Record, float]:
        """The draws and the last position, and the seconds that all sweeps so far have taken."""
        self.chains.run(progress, self.save)
        record = describe(self.chains)
        record.arrays |= self.chains.draws
        record.facts["_trace_axes"] = {
            name: None if entries is None else [str(entry) for entry in entries]
            for name, entries in self.chains.sampler.trace_axes.items()
        }
        return record, record.facts["_position"]["seconds"]

    def save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save()
