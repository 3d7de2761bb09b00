"""What a model with variational methods provides to the restart runner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from torchpart.ops.batch import State
from torchpart.ops.random import Rng

FAMILIES = STRUCTURED, MEAN_FIELD = ("structured", "mean_field")
"""The variational families. In the first a row's label depends on its group's."""


class Shard(NamedTuple):
    """One of several processes that each hold some of the groups."""

    rank: int
    size: int
    add: Callable[[Tensor], Tensor]  # sums over the processes


class Optimizer(ABC, Generic[State]):
    """What the restart runner needs. A state's field `elbo` [batch] belongs to its last step."""

    device: torch.device
    """Where its random streams live."""
    restart_bytes: int
    """About how much working memory each restart in a batch takes, for a step."""
    start_bytes: int
    """And for its start."""
    compiled: bool = False
    """Whether its work on the rows is done in compiled loops, so that PyTorch needs no threads of its own."""
    suits_threads: bool = False
    """Whether several steps can run at once: their compiled loops outlast their Python, and need no other process."""
    steps_between_looks: int = 1
    """The runner reads the ELBOs once in so many steps, since a GPU must then wait for the host."""
    cost: float = 1.0
    """Of one restart's step, in passes over the whole table."""

    @abstractmethod
    def start(self, rngs: Sequence[Rng]) -> State:
        """One restart for each stream, which depends on that stream alone."""

    @abstractmethod
    def step(self, state: State) -> State: ...

    def factors(self, state: State) -> Any:
        """A batch of the global ones alone, which carry a fit to other rows or to another method."""
        raise NotImplementedError

    def propose(self, state: State, rng: Rng) -> State:
        """A batch of altered copies of one restart, from which steps may lead to a better optimum."""
        raise NotImplementedError

    def crossover(self, state: State, donor: State) -> State:
        """A restart that has one part of the fit from `state`, and the rest from the `donor`."""
        raise NotImplementedError


class Variational(Optimizer[State]):
    """Coordinate ascent on one model and data set: a step updates every factor once, in one pass over the data."""

    @abstractmethod
    def lift(self, factors: Any) -> State:
        """Give the labels their factors afresh. The state's ELBO is that of `factors` with those."""

    @abstractmethod
    def rescale(self, factors: Any) -> Any:
        """As if they had been learnt from as many rows and groups as these."""

    @abstractmethod
    def restore(self, saved: Mapping[str, Tensor]) -> Any:
        """From what `finish` returned."""

    @abstractmethod
    def finish(self, factors: Any, state: State | None = None) -> tuple[float, dict[str, Tensor]]:
        """One restart's ELBO, and all the factors that attain it, for `Approximation`."""


class Tables(NamedTuple):
    """The same coordinate ascent on a table and on two samples of it, either of which may be the table itself."""

    whole: Any
    pilot: Any  # for starts
    judged: Any  # for the ELBO, as the steps go on


class Stochastic(Optimizer[State]):
    """A step is a round of minibatches. It learns the `factors` of the model's `Variational`."""

    @abstractmethod
    def resume(self, factors: Any) -> State:
        """From factors that are already good, so with small steps."""
