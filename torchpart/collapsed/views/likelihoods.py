"""The likelihoods of the cells (`views/slices.py`) under conjugate kernels: with the atoms integrated out, or given."""

from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchpart.collapsed.predictives.base import copy
from torchpart.collapsed.predictives.boxed import Boxed, Boxes, unbox
from torchpart.collapsed.predictives.families import shelved
from torchpart.collapsed.views.slices import Cells, Edges, Layout, Slices, features_of
from torchpart.moves.views import Views


class ViewKernels(NamedTuple):
    kernels: Boxes  # each view's `Predictive`
    starts: ndarray  # [view + 1]
    features: ndarray  # [chain or 1, unit, feature]

    def for_chain(self, chain: int) -> "ViewKernels":
        return ViewKernels(self.kernels, self.starts, self.features[chain % len(self.features)])

    def kernel_at(self, view: int) -> Boxed:
        return unbox(self.kernels, view)


class GivenAtoms(NamedTuple):
    """Of one chain."""

    atoms: ndarray  # [view, slot, feature]
    starts: ndarray
    features: ndarray

    def tells_empty_slots_apart(self) -> bool:
        return True

    def take_out(self, slices: Slices, view: int, unit: int, slot: int) -> None:
        pass

    def fill_gains(self, slices: Slices, view: int, unit: int, slots: ndarray) -> None:
        x = features_of(self, view, unit)
        for slot in slots:
            log_density = 0.0
            for feature in range(len(x)):
                log_density += x[feature] * self.atoms[view, slot, feature]
            slices.gains[view, slot] = log_density


class GivenDensities(NamedTuple):
    log_densities: ndarray  # [chain, unit, view, slot]

    @classmethod
    def of(cls, log_densities: Tensor) -> "GivenDensities":
        """From [chain, view, slot, unit]."""
        return cls(log_densities.permute(0, 3, 1, 2).contiguous().numpy())

    def for_chain(self, chain: int) -> "GivenDensities":
        return GivenDensities(self.log_densities[chain])

    def tells_empty_slots_apart(self) -> bool:
        return True

    def load_view(self, cells: Cells, slices: Slices, view: int) -> None:
        pass

    def take_out(self, slices: Slices, view: int, unit: int, slot: int) -> None:
        pass

    def put_in(self, slices: Slices, view: int, unit: int, slot: int) -> None:
        pass

    def fill_gains(self, slices: Slices, view: int, unit: int, slots: ndarray) -> None:
        copy(self.log_densities[unit, view, : len(slots)], slices.gains[view])


class ShelvedViews:
    """Some views' kernels and features, as the engine takes them."""

    def __init__(self, views: Views) -> None:
        self.views = views
        self.shelf = shelved(views.families, views.units)
        self.without_gaps = self._with_features([batch.fixed[None] for batch in views.batches])

    def layout(self, edges: Edges, slots: int) -> Layout:
        nanoseconds = fmean(kernel.nanoseconds for kernel in self.shelf.kernels)
        return Layout(edges, slots, self.shelf.boxes.empty.shape[1], nanoseconds)

    def likelihood(self, filled: Tensor) -> ViewKernels:
        return self._with_features(self.views.features(filled)) if any(self.views.gaps) else self.without_gaps

    def _with_features(self, by_batch: list[Tensor]) -> ViewKernels:
        in_batches = [view for features in by_batch for view in features.unbind(1)]
        by_view = [in_batches[place] for place in self.views.places.tolist()]
        starts = np.cumsum([0, *(features.shape[2] for features in by_view)])
        return ViewKernels(self.shelf.boxes, starts, torch.cat(by_view, 2).numpy())
