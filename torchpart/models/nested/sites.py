"""Pyro distributions whose values are what a mixture's log joint is linear in: log weights, coefficients, indicators.

So a mean-field ELBO is the log joint at the sites' means, and its gradient in those means is the natural gradient.
Each draws from the run's own generator, and has the restart as its first axis.
"""

from typing import Any, Self

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from torchpart.kernels.family import Family
from torchpart.ops.batch import one_hot
from torchpart.ops.random import LOG_FLOOR, Rng
from torchpart.priors.weights import WeightPrior


class _Site(dist.TorchDistribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support: Any = constraints.real_vector

    def __init__(self, like: Tensor, rng: Rng, event_axes: int = 1) -> None:
        cut = like.ndim - event_axes
        super().__init__(like.shape[:cut], like.shape[cut:], validate_args=False)
        self.rng = rng

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        if tuple(batch_shape) != self.batch_shape:
            raise ValueError("This site cannot be broadcast. For more draws at once, use more copies of the guide.")
        return self


class Conjugate(_Site):
    """A prior times exp(value · `statistics`). With statistics of 0 it is the prior itself."""

    def __init__(self, statistics: Tensor, rng: Rng) -> None:
        super().__init__(statistics, rng)
        self.statistics = statistics


class Atoms(Conjugate):
    """Coefficients [restart, atom, feature], whose density is taken relative to the kernel's prior."""

    def __init__(self, family: Family, statistics: Tensor, rng: Rng) -> None:
        super().__init__(statistics, rng)
        self.family = family

    @property
    def mean(self) -> Tensor:
        return self.family.expectations(self.statistics.detach())[0]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.family.draw(self.statistics.detach(), self.rng)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.linalg.vecdot(value, self.statistics) - self.family.log_marginal(self.statistics)


class LogWeights(Conjugate):
    """[restart, vector, component], for a `concentration` [restart, 1]."""

    def __init__(self, prior: WeightPrior, concentration: Tensor, counts: Tensor, rng: Rng) -> None:
        super().__init__(counts, rng)
        self.prior, self.concentration = prior, concentration[:, 0]

    @property
    def mean(self) -> Tensor:
        return self.prior.expected_log_weights(self.statistics.detach(), self.concentration)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.prior.draw(self.statistics.detach(), self.concentration, self.rng)

    def log_prob(self, value: Tensor) -> Tensor:
        tilt = torch.linalg.vecdot(value, self.statistics)
        tilt = tilt - self.prior.log_marginal(self.statistics, self.concentration)
        return self.prior.log_density(value, self.concentration) + tilt


class Indicator(_Site):
    """A one-hot label [restart, item, component]. The `log_weights` are taken as they are, not normalised again."""

    def __init__(self, log_weights: Tensor, rng: Rng) -> None:
        super().__init__(log_weights, rng)
        self.log_weights = log_weights

    @property
    def mean(self) -> Tensor:
        return self.log_weights.detach().clamp(min=LOG_FLOOR).exp_()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        labels = self.rng.categorical(self.log_weights.detach())
        return one_hot(labels, self.event_shape[0]).to(self.log_weights.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.linalg.vecdot(value, self.log_weights)


class Concentration(_Site):
    """Gamma, [restart, 1]."""

    support = constraints.positive

    def __init__(self, shape: Tensor, rate: Tensor, rng: Rng) -> None:
        super().__init__(shape, rng, event_axes=0)
        self.gamma = dist.Gamma(shape, rate, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.gamma.mean

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.rng.gamma(self.gamma.concentration) / self.gamma.rate

    def log_prob(self, value: Tensor) -> Tensor:
        return self.gamma.log_prob(value)


class AtMeans(Messenger):
    """Turns a guide into one under which Pyro's ELBO has the natural gradient, and no noise but the minibatch's.

    Each of our sites takes its mean. The gradient that reaches a conjugate site's value passes unchanged to its
    statistics, and none passes through its density. Sites of other distributions are left alone.
    """

    def _pyro_sample(self, msg: Any) -> None:
        site = msg["fn"]
        if isinstance(site, _Site):
            msg["value"], site.has_rsample = site.mean, True
        if isinstance(site, Conjugate):
            statistics, site.statistics = site.statistics, site.statistics.detach()
            msg["value"] = msg["value"] + (statistics - site.statistics)
