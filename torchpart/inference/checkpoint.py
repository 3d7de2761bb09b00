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
from torchpart.inference.chains import Chains, Position
from torchpart.posterior import folder
from torchpart.posterior.criteria import Pointwise
from torchpart.posterior.record import Record


def describe(chains: Chains) -> Record:
    """The position, as part of a record."""
    record = Record(chains.options.in_force(), {}, {})
    if (position := chains.position) is not None:
        record.facts["_position"] = {
            "sweeps": position.sweeps,
            "seconds": position.seconds,
            "device": chains.device.type,
        }
        record.arrays["rng/state"] = position.rng
        for kind, fields in (("state", position.state), ("pointwise", position.pointwise)):
            if fields is not None:
                record.arrays |= {f"{kind}/{name}": field.cpu() for name, field in fields._asdict().items()}
    return record


def restore(chains: Chains, record: Record) -> None:
    """Move to the record's position, unless the chains are already past it."""
    saved = record.facts.get("_position")
    if saved is None or (chains.position is not None and chains.position.sweeps >= saved["sweeps"]):
        return

    def fields(kind: str) -> dict[str, Tensor]:
        return {name: array.to(chains.device, copy=True) for name, array in record.section(kind).items()}

    # One device's generator cannot continue another's stream.
    same_device = saved["device"] == chains.device.type
    rng = record.arrays["rng/state"].clone() if same_device else chains.rng(saved["sweeps"]).source.get_state()
    pointwise = Pointwise(**sums) if (sums := fields("pointwise")) else None
    chains.position = Position(
        saved["sweeps"], chains.sampler.state_type(**fields("state")), rng, pointwise, saved["seconds"]
    )


def fill(chains: Chains, first: int, draws: Mapping[str, Tensor]) -> None:
    for name, store in chains.draws.items():
        store[:, first : first + draws[name].shape[1]] = draws[name]


class Checkpoint:
    def __init__(self, run: Path, chains: Chains, config: dict[str, Any]) -> None:
        self.run, self.chains, self.config = run, chains, config
        self.path = run / folder.POSITION
        self.first = chains.kept()  # earlier draws are in the finished run that is being extended
        self.files: list[list[int]] = []  # the draws that each holds: from, to

    def load(self, record: Record) -> None:
        restore(self.chains, record)
        self.files = [span for span in record.facts["_files"] if span[1] > self.first]
        for span in self.files:
            arrays = read_archive(self._file(*span))[1]
            fill(self.chains, span[0], {name: torch.from_numpy(array) for name, array in arrays.items()})

    def save(self) -> None:
        start, stop = self.files[-1][1] if self.files else self.first, self.chains.kept()
        with folder.writing(self.run):
            self.path.parent.mkdir(exist_ok=True)
            if stop > start:
                draws = {name: store[:, start:stop].numpy() for name, store in self.chains.draws.items()}
                write_archive(self._file(start, stop), {}, draws)
                self.files.append([start, stop])
            record = describe(self.chains)
            record.facts["_files"] = self.files
            folder.write_record(self.path, self.config, record)

    def _file(self, start: int, stop: int) -> Path:
        return self.path.with_name(f"draws-{start}-{stop}.npz")
