"""Likelihoods with their conjugate base measures. Any kernel works with any model."""

from typing import Any

from torchpart.kernels.base import Kernel
from torchpart.kernels.categorical import Categorical
from torchpart.kernels.gaussian import DiagonalGaussian, Gaussian
from torchpart.kernels.hierarchical import HierarchicalNormal
from torchpart.kernels.known_variance import KnownVarianceGaussian
from torchpart.kernels.poisson import Poisson
from torchpart.settings import pick

KERNELS: dict[str, type[Kernel]] = {
    kernel.name: kernel
    for kernel in (Gaussian, DiagonalGaussian, KnownVarianceGaussian, Poisson, Categorical, HierarchicalNormal)
}


def kernel_setting(key: str, value: Any) -> Kernel:
    """A kernel, its config table, or just its name."""
    if isinstance(value, Kernel):
        return value
    return pick(KERNELS, {"name": value} if isinstance(value, str) else value, key, default=Gaussian.name)
