"""What the samplers of the multi-view models share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpart.collapsed.views.engine import Parts, PathsOutcome, collapse_views
from torchpart.collapsed.views.likelihoods import ShelvedViews
from torchpart.collapsed.views.slices import edges_of
from torchpart.moves.sampler import Effort, Move, Phase, Sampler
from torchpart.moves.tree import Tree
from torchpart.moves.views import Views
from torchpart.ops.batch import State, fieldwise
from torchpart.ops.random import Rng


class TreeSampler(Sampler[State]):
    """Its states begin with `labels` [chain, view, unit], `filled` [chain, gap] and `log_likelihoods` [chain, unit]."""

    def __init__(self, views: Views, tree: Tree, slots: int) -> None:
        self.views, self.tree, self.slots, self.chain_bytes = views, tree, slots, views.chain_bytes(slots)
        self.edges = edges_of(tree)

    @cached_property
    def shelved(self) -> ShelvedViews:
        return ShelvedViews(self.views)

    def collapsed_moves(self) -> list[Move]:
        """The passes take the gaps as they were last filled."""
        return super().collapsed_moves() + [Move("labels", self.draw_labels)] * any(self.views.gaps)

    @abstractmethod
    def draw_labels(self, state: State, rng: Rng, phase: Phase) -> State:
        """The weights and the atoms; then the units' labels, with the gaps summed out; then the gaps."""

    def starting_fields(self, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return labels, self.views.start(len(labels)), torch.zeros_like(labels[:, 0], dtype=torch.float64)

    def by_chain(self, by_view: Any) -> Any:
        """From a batch of every view of every chain to fields [chain, view, ...]."""
        return fieldwise(lambda field: field.unflatten(0, (-1, self.views.count)), by_view)

    def collapse(self, state: Any, urn: Any, points: Any, moves: Any, effort: Effort, rng: Rng) -> PathsOutcome:
        """The engine's call, with these classes of `points` and `moves`."""
        layout, shape = self.shelved.layout(self.edges, self.slots), state.labels.shape
        likelihood, observed = self.shelved.likelihood(state.filled), points(np.zeros(state.log_likelihoods.shape))
        parts = Parts(likelihood, urn, observed, moves.allocate(*shape, self.slots, layout.cluster_length))
        return collapse_views(parts, layout, state.labels, getattr(state, "stays", None), effort, rng)
