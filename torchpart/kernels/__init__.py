"""Likelihoods with their conjugate base measures."""

from torchpart.kernels.categorical import Categorical
from torchpart.kernels.counts import NegativeBinomial, Poisson
from torchpart.kernels.factor import FactorGaussian
from torchpart.kernels.gaussian import DiagonalGaussian, Gaussian
from torchpart.kernels.hierarchical import HierarchicalNormal
from torchpart.kernels.known_variance import KnownVarianceGaussian
from torchpart.kernels.mixed import Mixed
from torchpart.kernels.regression import Regression
from torchpart.registry import register

for _kernel in (
    *(Gaussian, DiagonalGaussian, FactorGaussian, KnownVarianceGaussian, HierarchicalNormal),
    *(Poisson, NegativeBinomial, Categorical, Regression, Mixed),
):
    register(_kernel)
