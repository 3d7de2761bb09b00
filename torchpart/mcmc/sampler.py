"""What a Markov chain provides, so that the chain runner need not know its model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.collapsed_views import PathsOutcome
from torchpart.mcmc.rounding import MELTING_HEAT
from torchpart.ops.batch import State, count_labels
from torchpart.ops.random import Rng

FULL = 0.9
"""A truncation binds once this share of its clusters is in use."""


class Phase(NamedTuple):
    """Where a sweep stands in its run."""

    sweep: int  # from 0, warm-up included, so that costly moves can take turns
    heat: float = 0.0  # falls from 1 to 0 over the sweeps of adaptation
    effort: Effort = Effort()  # of the collapsed engine; it is left open during adaptation

    @property
    def settling(self) -> bool:
        """Whether a move may be greedy, or adapt, or anneal, and need not be exact."""
        return self.heat > 0


class Draws(NamedTuple):
    """What is kept of some states. The leading axis is the chain or the draw."""

    labels: dict[str, Tensor]  # for each partition, [batch, item] or [batch, slice, item], in the table's order
    traces: dict[str, Tensor]  # [batch, ...]


class Sampler(ABC, Generic[State]):
    """A Markov chain on one model and data set. A state has no host-side parts, so it can be saved as it is."""

    state_type: type[State]
    chain_bytes: int
    """About how much working memory each chain takes."""
    compiled: bool = False
    """Whether its work on the rows is done in compiled loops, so that PyTorch needs no threads of its own."""
    starting_share: float = 1.0
    """Of the places on a stick, how many a start may fill."""
    first_look: float = 0.25
    """A truncation is not judged in this first share of the adaptation, while the starts' surplus clusters go."""
    period: int = 8
    """Within a `stage`, sweeps this far apart make the same moves."""
    trace_axes: Mapping[str, Sequence[Any] | None] = MappingProxyType({})
    """For each trace that is an array, its entries' names; None if it depends on labelling, so has no diagnostics."""
    padding: Mapping[str, float] = MappingProxyType({})
    """Where a truncation grows in place: the fields and traces whose last axis is the slot, with a new slot's value."""

    @abstractmethod
    def start(self, chains: int, rng: Rng) -> State:
        """Dispersed starting points."""

    def start_at(self, labels: Mapping[str, Tensor], rng: Rng) -> State:
        """Chains with these labels, as in `Draws`. Only a model with variational methods needs it."""
        raise NotImplementedError

    @abstractmethod
    def sweep(self, state: State, rng: Rng, phase: Phase) -> State:
        """One sweep of every chain. It leaves `state` as it was."""

    @abstractmethod
    def observe(self, state: State) -> tuple[Draws, Tensor]:
        """What to keep, and the log likelihood [chain, point] of each point that WAIC and LPML may leave out."""

    def stage(self, phase: Phase) -> Hashable | None:
        """Within a stage, sweeps a `period` apart make the same operations. None where each has its own constants."""
        return phase.settling, phase.heat > MELTING_HEAT

    def is_at_limit(self, state: State) -> Tensor:
        """Where a truncation grows in place: whether it binds now, [chain, slice]."""
        raise NotImplementedError


def is_nearly_full(labels: Tensor, slots: int) -> Tensor:
    return count_labels(labels, slots).count_nonzero(-1) >= FULL * slots


class Collapsed(Sampler[State]):
    """A model's sampler on the collapsed engine. It has the tensor sampler's state, so either can go on from the other.

    A sweep is the engine's passes. On grouped data, and where rows have gaps, the tensor sampler's draw of the labels
    given atoms follows.
    """

    starting_share = 0.6  # the engine makes no split or merge while a stick's last place is occupied

    @abstractmethod
    def collapsed_passes(self, state: State, rng: Rng, effort: Effort) -> Outcome | PathsOutcome:
        """The engine's call on the rows or the units."""
