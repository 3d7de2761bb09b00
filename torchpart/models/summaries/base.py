"""What a model provides for reading results from its draws, or from its variational factors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from torch import Tensor

from torchpart.models.summaries.matching import Matching
from torchpart.ops.random import Rng


class Partition(NamedTuple):
    """One of the partitions that a model infers."""

    items: pd.DataFrame  # the user's ids, one row for each item
    limit: int  # how many clusters there is room for
    limit_key: str | None  # the setting that raises it; None if there is room for every partition
    ordered: bool = False  # whether the labels are places on a truncated stick, whose last should stay empty
    slices: pd.DataFrame | None = None  # where the items are partitioned several times: a column that names each slice
    copies: int = 1  # how many labels, `limit / copies` apart, each place on the stick has

    @property
    def labels(self) -> int:
        """In one draw."""
        return len(self.items) * (1 if self.slices is None else len(self.slices))


class Predicted(NamedTuple):
    """Some new items, as each draw sees them."""

    items: Tensor
    probabilities: Tensor  # [draw, item, slice, component]
    log_densities: Tensor  # [draw, item], or [draw, item, slice] where the slices are independent


class Posterior(ABC):
    """Reads results from some draws. Atoms and weights are not stored, but drawn again given the labels."""

    predictions: tuple[str, ...] = ()
    """Those of its tables that are predictions, for which separate modes are weighted by stacking."""

    @abstractmethod
    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def densities(self, points: Tensor) -> Iterator[Tensor]:
        """For each group in turn, its density [draw, point] in each draw."""

    @abstractmethod
    def predict(self, new: Any, partition: str) -> Iterator[Predicted]:
        """`new` are `NewRows` or `NewUnits`."""


class Approximation(ABC):
    """Reads results from the factors of a variational fit."""

    global_factors: tuple[str, ...]
    """The names of those that do not belong to the items, from which the others follow."""

    @abstractmethod
    def with_factors(self, factors: Mapping[str, Tensor]) -> "Approximation":
        """Another fit of the same model and data."""

    @abstractmethod
    def probabilities(self, partition: str) -> Iterator[tuple[Tensor, Tensor]]:
        """In blocks: the indices of some items, and their probabilities [item, component]."""

    @abstractmethod
    def similarity(self, partition: str, items: Tensor) -> Tensor:
        """[item, item]: the probability that two of these items share a component."""

    @abstractmethod
    def draw_labels(self, partitions: Sequence[str], draws: int, rng: Rng) -> dict[str, Tensor]:
        """Joint draws of these partitions' labels, [draw, item]."""

    @abstractmethod
    def tables(self, components: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> dict[str, pd.DataFrame]:
        """Parameter tables, given each partition's reported clusters: their components and their sizes."""

    @abstractmethod
    def density(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        """These groups' posterior predictive `density` [group, point], and its band from `lower` to `upper`."""

    @abstractmethod
    def predict(self, new: Any, partition: str) -> Iterator[Predicted]:
        """As one draw."""

    @abstractmethod
    def log_likelihoods(self, draws: int, rng: Rng) -> Tensor:
        """[draw, point], as from a sampler."""
