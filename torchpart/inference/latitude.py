"""What a run may raise because the user left it unset: the model's truncations, and its own length."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from torchpart.inference.options import Options
from torchpart.models.base import MAX_COMPONENTS, Model
from torchpart.posterior.diagnostics import shortfall
from torchpart.posterior.fit import Fit

GROWTH = 4
"""A truncation doubles until it is this many times its default."""
MOST_SWEEPS, MOST_WORK = 20_000, 4 * 10**8
"""A run is lengthened to at most this many sweeps, and this many labels drawn over all its chains and sweeps."""


@dataclass
class Latitude:
    """Checkpoints carry it, so that a resumed run takes the same decisions."""

    caps: dict[str, int] = field(default_factory=dict)
    most_sweeps: int = 0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, given: Model, model: Model, data: Any, options: Options) -> Self:
        """`model` is `given`, resolved. `options` are as the user gave them."""
        partitions = model._partitions(data).values()
        unset = {spec.name for spec in fields(given) if getattr(given, spec.name) is None}
        keys = {partition.limit_key for partition in partitions if partition.limit_key}
        caps = {key: min(MAX_COMPONENTS, GROWTH * getattr(model, key)) for key in sorted(keys & unset)}
        if options.draws or options.thin or options.warmup is not None:
            return cls(caps)
        return cls(caps, min(MOST_SWEEPS, MOST_WORK // (options.chains * sum(own.labels for own in partitions))))

    def widen(self, fit: Fit) -> Model | None:
        """The model to fit in its place, if a truncation is full and may grow."""
        sizes = {key: getattr(fit.model, key) for key in fit._full_limits() if key in self.caps}
        raised: dict[str, Any] = {
            key: min(self.caps[key], 2 * size) for key, size in sizes.items() if size < self.caps[key]
        }
        for key, size in raised.items():
            self.notes.append(
                f"model.{key} was full at {sizes[key]}, so the fit began again with {size}. "
                f"Left unset, it rises to at most {self.caps[key]}."
            )
        return replace(fit.model, **raised) if raised else None

    def lengthen(self, fit: Fit, options: Options) -> Options | None:
        """The settings under which all sweeps so far were warm-up, if the chains have not converged and may go on."""
        done, facts = options.schedule, fit._record.facts
        most = (self.most_sweeps - done.sweeps) // done.draws
        if facts["converged"] or options.chains < 2 or most <= done.thin:
            return None
        thin = round(done.thin * min(8, max(3, 2 * shortfall(facts["diagnostics"]))))
        thin = most if 2.5 * thin > most else thin  # what would be left could not hold a longer stage
        self.notes.append(
            f"The chains had not converged after {done.sweeps:,} sweeps, so those became warm-up and "
            f"{thin * done.draws:,} more were run. Left unset, this run's length rises to at most {self.most_sweeps:,}."
        )
        return replace(options, warmup=done.sweeps, settling=done.settling, thin=thin)
