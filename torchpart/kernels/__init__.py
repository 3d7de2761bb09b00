"""Likelihoods with their conjugate base measures."""

from typing import Any

from torchpart.kernels.base import Kernel
from torchpart.kernels.categorical import Categorical
from torchpart.kernels.gaussian import DiagonalGaussian, Gaussian
from torchpart.kernels.hierarchical import HierarchicalNormal
from torchpart.kernels.known_variance import KnownVarianceGaussian
from torchpart.kernels.poisson import Poisson
from torchpart.registry import from_table, register

for _kernel in (Gaussian, DiagonalGaussian, KnownVarianceGaussian, Poisson, Categorical, HierarchicalNormal):
    register(_kernel)


def kernel_setting(key: str, value: Any) -> Kernel:
    """A kernel, its config table, or just its name."""
    if isinstance(value, Kernel):
        return value
    return from_table("kernel", {"name": value} if isinstance(value, str) else value, key, default=Gaussian.name)
