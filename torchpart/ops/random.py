"""Random draws from a generator that the run owns, so that the user's global state is left alone."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LOG_ZERO = -1e30
"""The log of a weight of zero. It is finite, in float32 too, so that a product with a count of 0 is 0."""


class Rng:
    """A stream of float64 draws on one device. Streams with different `key`s are independent."""

    def __init__(self, seed: int, *key: int, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.generator = None
        if self.device.type != "meta":
            entropy = np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)
            self.generator = torch.Generator(self.device).manual_seed(int(entropy[0]))

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Uniform on [0, 1)."""
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def normal(self, shape: Sequence[int]) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def integers(self, bound: int, shape: Sequence[int]) -> Tensor:
        return torch.randint(bound, shape, generator=self.generator, device=self.device)

    def gumbel(self, shape: Sequence[int]) -> Tensor:
        return -(-self.uniform(shape).log()).log()

    def log_gamma(self, shape: Tensor) -> Tensor:
        """Logs of Gamma(shape, 1) draws, as log Gamma(shape + 1) + log(U) / shape.

        The draws themselves underflow at small shapes: at 1e-3, half are below the smallest float64.
        """
        boosted = torch._standard_gamma(shape + 1, generator=self.generator).log_()
        return boosted.addcdiv_((1 - self.uniform(shape.shape)).log_(), shape).clamp_(min=LOG_ZERO)

    def gamma(self, shape: Tensor) -> Tensor:
        """Gamma(shape, 1) draws for use as scales, kept far enough from 0 to be divided by."""
        return torch._standard_gamma(shape, generator=self.generator).clamp_(min=1e-100)

    def log_dirichlet(self, shapes: Tensor) -> Tensor:
        """Logs of Dirichlet draws along the last axis."""
        return self.log_gamma(shapes).log_softmax(-1)

    def log_beta(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """log X and log(1 - X), for X ~ Beta(first, second)."""
        one, other = self.log_gamma(torch.stack(torch.broadcast_tensors(first, second)))
        logsigmoid = torch.nn.functional.logsigmoid
        return logsigmoid(one - other), logsigmoid(other - one)

    def accept(self, log_ratio: Tensor) -> Tensor:
        """Metropolis-Hastings decisions. A ratio that is NaN is rejected."""
        return self.uniform(log_ratio.shape).log_() < log_ratio

    def categorical(self, logits: Tensor) -> Tensor:
        """An index along the last axis of unnormalised log probabilities."""
        # The clamp keeps `exp` off its slow path; a uniform has too few bits to land on what is left.
        weights = (logits - logits.amax(-1, keepdim=True)).clamp_(min=-80).exp_()
        return invert_cdf(weights.cumsum_(-1), self.uniform(logits.shape[:-1]))

    def get_state(self) -> Tensor:
        assert self.generator is not None
        return self.generator.get_state()

    def set_state(self, state: Tensor) -> None:
        assert self.generator is not None
        self.generator.set_state(state)


def invert_cdf(cumulative: Tensor, uniforms: Tensor) -> Tensor:
    """The category that each uniform falls in. One of zero weight is never chosen."""
    target = ((1 - uniforms[..., None]) * cumulative[..., -1:]).to(cumulative.dtype)
    return torch.searchsorted(cumulative, target).squeeze(-1).clamp_(max=cumulative.shape[-1] - 1)
