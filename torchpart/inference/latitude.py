"""What a run may raise because the user left it unset: the model's truncations, and its own length."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from torchpart.errors import InputError
from torchpart.inference.options import MOST_LABELS, Options
from torchpart.models.base import MAX_COMPONENTS, Model
from torchpart.posterior.diagnostics import shortfall
from torchpart.posterior.fit import Fit

GROWTH = 4
"""A truncation doubles until it is this many times its default."""
MOST_SWEEPS = 10_000
"""After warm-up. The draws must also keep within `MOST_LABELS`."""
HOPELESS = 3
"""A run is not lengthened if it seems to need this many times its cap."""
_LENGTHENED = "inference.draws was raised to"


@dataclass
class Latitude:
    """Checkpoints carry it, so that a resumed run takes the same decisions."""

    caps: dict[str, int] = field(default_factory=dict)
    most_draws: int = 0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, given: Model, model: Model, data: Any, options: Options) -> Self:
        """`model` is `given`, resolved. `options` are as the user gave them."""
        partitions = model._partitions(data).values()
        unset = {spec.name for spec in fields(given) if getattr(given, spec.name) is None}
        keys = {partition.limit_key for partition in partitions if partition.limit_key}
        caps = {key: min(MAX_COMPONENTS, GROWTH * getattr(model, key)) for key in sorted(keys & unset)}
        room = MOST_LABELS // (options.chains * sum(own.labels for own in partitions))
        return cls(caps, 0 if options.draws else min(MOST_SWEEPS // (options.thin or 1), room))

    def widen(self, fit: Fit, check: Callable[[Model], object]) -> Model | None:
        """The model to fit instead, if a truncation is full and may grow. `check` refuses one that is too large."""
        sizes = {key: getattr(fit.model, key) for key in fit._full_limits() if key in self.caps}
        raised: dict[str, Any] = {
            key: min(self.caps[key], 2 * size) for key, size in sizes.items() if size < self.caps[key]
        }
        if not raised:
            return None
        try:
            check(wider := replace(fit.model, **raised))
        except InputError:
            self.notes.append(f"There is not the memory to raise model.{' and model.'.join(raised)}.")
            return None
        for key, size in raised.items():
            self.notes.append(
                f"model.{key} was full at {sizes[key]}, so the fit began again with {size}. "
                f"Left unset, it rises to at most {self.caps[key]}."
            )
        return wider

    def lengthen(self, fit: Fit, options: Options) -> Options | None:
        """The same with more draws, if the chains have not converged and may do so within the cap."""
        draws, facts = options.schedule.draws, fit._record.facts
        if facts["converged"] or options.chains < 2 or draws >= self.most_draws:
            return None
        needed = draws * shortfall(facts["diagnostics"])
        if needed > HOPELESS * self.most_draws:
            self.notes.append(
                f"The chains are too far from converging for {self.most_draws:,} draws to be enough, which is the most "
                "that this run takes unless inference.draws is set."
            )
            return None
        more = min(self.most_draws, int(round(min(4 * draws, max(1.5 * draws, 1.3 * needed)), -1)))
        self.notes[:] = [note for note in self.notes if not note.startswith(_LENGTHENED)] + [
            f"{_LENGTHENED} {more:,}, as the chains had not converged. "
            f"Left unset, it rises to at most {self.most_draws:,}."
        ]
        return replace(options, draws=more)
