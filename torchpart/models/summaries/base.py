"""What a model provides for reading results from its draws, or from its variational factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.kernels.family import Family
from torchpart.ops.batch import gather_rows, spans, sum_rows
from torchpart.ops.random import Rng, invert_cdf
from torchpart.ops.tree import Tree, draw_labels, smooth

NO_CLUSTER = -1
BLOCK = 2**22
"""How many numbers a block of items holds, over all draws and components."""
BySlice = Callable[[slice, int], Tensor]


class Matching(NamedTuple):
    """A cluster can be made of several of a draw's components, or of none. The methods are for one slice."""

    clusters: Tensor  # [item] or [slice, item]: the point estimate
    owners: Tensor  # [draw, component] or [draw, slice, component]: the cluster that it is part of, or `NO_CLUSTER`
    masses: Tensor  # likewise: a Gamma draw with its number of items as the shape, for its share of that cluster

    @property
    def sizes(self) -> Tensor:
        return self.clusters.bincount()

    def at(self, index: int) -> "Matching":
        return Matching(self.clusters[index], self.owners[:, index], self.masses[:, index])

    def total(self, values: Tensor) -> Tensor:
        """From [draw, component, column] to sums [draw, cluster, column], which are 0 where a draw lacks a cluster."""
        return sum_rows(values, self.owners - NO_CLUSTER, int(self.clusters.max()) + 2)[:, 1:]

    def average(self, values: Tensor) -> Tensor:
        """Likewise, to means over each cluster's items, which are NaN where a draw lacks it."""
        return self.total(values * self.masses[..., None]) / self.total(self.masses[..., None])

    def pooled(self, parameters: Tensor, between: Callable[[Tensor], Tensor]) -> Tensor:
        """The parameters [draw, cluster, parameter] of each whole cluster. `between` is as in `Family`."""
        average = self.average(parameters)
        return average + self.average(between(parameters - gather_rows(average, self.owners.clamp(min=0))))

    @classmethod
    def one_to_one(cls, clusters: Tensor, components: Tensor, slots: int, draws: int) -> "Matching":
        """In every draw, each cluster is one of the `components` [cluster]."""
        owners = torch.full((slots,), NO_CLUSTER).index_put((components,), torch.arange(len(components)))
        return cls(clusters, owners.repeat(draws, 1), (owners != NO_CLUSTER).double().repeat(draws, 1))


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
    draw_paths: Callable[..., Tensor] | None = None  # where they are not; see `over_a_tree`

    def draw_labels(self, rng: Rng) -> Tensor:
        """[draw, item, slice]"""
        if self.draw_paths:
            return self.draw_paths(rng)
        return invert_cdf(self.probabilities.cumsum(-1), rng.uniform(self.probabilities.shape[:-1]))


class Completed(NamedTuple):
    """Some new rows or units, whose labels and missing values have been drawn."""

    rows: Tensor
    labels: Tensor  # [draw, row, slice]
    values: Tensor  # [draw, row, column], as in the `observed` of the new items


class Predictor(ABC):
    """Some draws of the atoms and the weights, as they bear on new items: `NewRows` or `NewUnits`."""

    @abstractmethod
    def densities(self, points: Tensor) -> Iterator[Tensor]:
        """For each group in turn, its density [draw, point] in each draw. A NaN in the `points` is summed out."""

    def cluster_densities(self, points: Tensor) -> Tensor:
        """[draw, cluster of groups, point]"""
        raise InputError("only the nested models have a density for each cluster of groups.")

    @abstractmethod
    def predict(self, new: Any, partition: str) -> Iterator[Predicted]: ...

    @abstractmethod
    def draw_values(self, new: Any, rows: Tensor, labels: Tensor, rng: Rng) -> Tensor:
        """Of some rows, given their labels and the values that they have. The shapes are those of `Completed`."""

    def complete(self, new: Any, rng: Rng) -> Iterator[Completed]:
        """Of items that have no values, this is a replicate from the posterior predictive."""
        for predicted in self.predict(new, "observations"):
            rows, place = new.rows_of(predicted.items)
            labels = predicted.draw_labels(rng)[:, place]
            yield Completed(rows, labels, self.draw_values(new, rows, labels, rng))


class Posterior(Predictor):
    """Reads results from some draws. Atoms and weights are not stored, but drawn again given the labels."""

    predictions: tuple[str, ...] = ()
    """Those of its tables that are predictions, for which separate modes are weighted by stacking."""

    @abstractmethod
    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]: ...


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
    def chances(self, partition: str, items: Tensor, components: Tensor) -> Tensor:
        """The probability that each of these `items` takes its one of the `components`. All are on the CPU."""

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
    def predictor(self, draws: int, rng: Rng) -> tuple[Predictor, int]:
        """At most so many draws from the factors, and how many there are."""

    @abstractmethod
    def log_likelihoods(self, draws: int, rng: Rng) -> Tensor:
        """[draw, point], as from a sampler."""


def log_densities(family: Family, atoms: Tensor, values: Tensor) -> Tensor:
    """[draw, row, slot] for `atoms` [draw, slot, feature], with missing `values` [row, variable] summed out."""
    missing = values.isnan()
    features = family.features(family.blanked(values))
    result = features @ atoms.mT
    for pattern in missing[missing.any(1)].unique(dim=0):
        rows = (missing == pattern).all(1)
        result[:, rows] = 0.0 if family.lacks_all(pattern) else features[rows] @ family.without(atoms, pattern).mT
    return result


def completed(family: Family, atoms: Tensor, labels: Tensor, inputs: Tensor, rng: Rng) -> Tensor:
    """[draw, row, variable]: the values among `inputs` [row, input], with each gap drawn from its row's atom."""
    variables = inputs.shape[1] - family.given_columns
    inputs = torch.cat([inputs[:, :variables], family.blanked(inputs)[:, variables:]], 1)
    blocks = spans(len(inputs), BLOCK // atoms[:, 0].numel())
    drawn = [family.impute(gather_rows(atoms, labels[:, block]), inputs[block], rng) for block in blocks]
    return torch.cat(drawn, 1)[..., :variables]


def from_logits(items: Tensor, logits: Tensor) -> Predicted:
    """For one slice, from the joint log density [draw, item, component] of an item and its label."""
    return Predicted(items, logits.softmax(2)[:, :, None], logits.logsumexp(2))


def over_a_tree(tree: Tree, units: int, width: int, evidence: BySlice, transitions: BySlice) -> Iterator[Predicted]:
    """New units' labels in a hidden Markov tree of slices. A unit takes `width` numbers to work on.

    For some units and a slice, `evidence` gives log densities [draw, unit, slot], and `transitions` weights
    [draw, unit or 1, parent's slot, slot], which need not be normalised. A block's `draw_paths` takes an `Rng`, and
    perhaps other log densities [draw, unit, slice, slot].
    """
    for block in spans(units, BLOCK // width):
        logs = torch.stack([evidence(block, at) for at in range(len(tree.names))], 2)
        steps = torch.stack(torch.broadcast_tensors(*(transitions(block, at) for at in range(len(tree.names)))), 2)
        yield _on_the_tree(tree, torch.arange(block.start, block.stop), logs, steps)


def _on_the_tree(tree: Tree, units: Tensor, logs: Tensor, steps: Tensor) -> Predicted:
    """Units that share their transitions go side by side. Otherwise each is a member of the batch."""
    draws, members, *_ = steps.shape
    steps = steps.flatten(0, 1)

    def batched(by_unit: Tensor) -> Tensor:
        return by_unit.unflatten(1, (members, -1)).flatten(0, 1).movedim(1, -1)

    def by_unit(batch: Tensor) -> Tensor:
        return batch.movedim(-1, 1).reshape(draws, len(units), *batch.shape[1:-1])

    def draw_paths(rng: Rng, evidence: Tensor = logs) -> Tensor:
        return by_unit(draw_labels(tree, batched(evidence), steps, batched(rng.uniform(logs.shape[:3])))[0])

    marginals, total = smooth(tree, batched(logs), steps)
    _, constant = smooth(tree, batched(torch.zeros_like(logs)), steps)
    return Predicted(units, by_unit(marginals), by_unit(total - constant), draw_paths)
