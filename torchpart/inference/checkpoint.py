"""Saving and restoring a run in progress.

Draws go to files that are written once. `position.npz` lists those that count, and is replaced last, so a kill at any
moment leaves the previous checkpoint whole.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpart.data.archive import read_archive, write_archive
from torchpart.fits.further import saved_state
from torchpart.inference.chains import Chains, Position
from torchpart.ops.batch import fieldwise
from torchpart.results.criteria import Pointwise
from torchpart.storage import folder
from torchpart.storage.record import Record


def describe(chains: Chains) -> Record:
    """The position of all the processes' chains, as part of a record."""
    record, processes = Record(chains.options.in_force(), {}, {}), chains.processes
    if chains.start is not None:
        record.arrays |= {f"start/{name}": factor for name, factor in chains.start.factors.items()}
    if (position := chains.position) is None:
        return record
    reached = {"sweeps": position.sweeps, "seconds": position.seconds}
    record.facts["_position"] = reached | {"device": chains.device.type, "processes": processes.size}
    record.arrays["rng/state"] = processes.join(position.rng)
    record.arrays |= {f"state/{name}": processes.join(field.cpu()) for name, field in position.state._asdict().items()}
    if (sums := position.pointwise) is not None:
        if processes.size > 1:
            reference = processes.add(sums.reference) / processes.size
            sums = fieldwise(processes.add, sums.recentred(reference))._replace(reference=reference)
        record.arrays |= {f"pointwise/{name}": field.cpu() for name, field in sums._asdict().items()}
    return record


def restore(chains: Chains, record: Record) -> None:
    """Move to the record's position, unless the chains are already past it."""
    saved, processes = record.facts.get("_position"), chains.processes
    if saved is None or (chains.position is not None and chains.position.sweeps >= saved["sweeps"]):
        return
    state = saved_state(record, chains.sampler, range(chains.span.start, chains.span.stop), chains.rng())
    # A stream can go on only on the same kind of device, and for the same chains.
    if (saved["device"], saved.get("processes", 1)) == (chains.device.type, processes.size):
        rng = record.arrays["rng/state"].chunk(processes.size)[processes.rank].clone()
    else:
        rng = chains.rng(saved["sweeps"]).source.get_state()
    sums = {
        name: array.to(chains.device) * (processes.leads or name == "reference")
        for name, array in record.section("pointwise").items()
    }
    pointwise = Pointwise(**sums) if sums else None
    chains.position = Position(saved["sweeps"], state, rng, pointwise, saved["seconds"])


def restore_draws(chains: Chains, first: int, draws: Mapping[str, Tensor]) -> None:
    chains.store(first, {name: draws[name][chains.span] for name in chains.draws})


class Checkpoint:
    def __init__(self, run: Path, chains: Chains) -> None:
        self.run, self.chains = run, chains
        self.path = run / folder.POSITION
        self.first = chains.kept()  # earlier draws are in the finished run that is being extended
        self.files: list[list[int]] = []  # the draws that each holds: from, to

    def load(self, record: Record) -> None:
        restore(self.chains, record)
        self.files = [span for span in record.facts["_files"] if span[1] > self.first]
        for span in self.files:
            arrays = read_archive(self._file(*span))[1]
            restore_draws(self.chains, span[0], {name: torch.from_numpy(array) for name, array in arrays.items()})

    def save(self, config: dict[str, Any], facts: dict[str, Any]) -> None:
        if not self.chains.kept():  # any earlier draws have become warm-up
            self.files = []
        processes, record = self.chains.processes, describe(self.chains)
        start = self.files[-1][1] if self.files else self.first
        stop = self.chains.kept()
        new = [[start, stop]] * (stop > start)
        draws = {name: processes.join(store[:, start:stop]).numpy() for name, store in self.chains.draws.items()}
        record.facts |= {**facts, "_files": self.files + new}

        def write() -> None:
            with folder.writing(self.run):
                self.path.parent.mkdir(exist_ok=True)
                if new:
                    write_archive(self._file(start, stop), {}, draws)
                folder.write_record(self.run, folder.POSITION, config, record)

        processes.lead(write)
        self.files += new

    def _file(self, start: int, stop: int) -> Path:
        return self.path.with_name(f"draws-{start}-{stop}.npz")
