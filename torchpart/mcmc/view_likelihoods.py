"""The likelihoods of the cells (`mcmc/slices.py`) under conjugate kernels: with the atoms integrated out, or given."""

from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

from torchpart.kernels.boxed import Boxed, Boxes, unbox
from torchpart.kernels.predictive import copy
from torchpart.mcmc.slices import Cells, Slices, features_of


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
