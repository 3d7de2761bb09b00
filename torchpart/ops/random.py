"""Random draws from a generator that the run owns, so that the user's global state is left alone."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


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

    def categorical(self, logits: Tensor) -> Tensor:
        """An index along the last axis of unnormalised log probabilities."""
        weights = (logits - logits.amax(-1, keepdim=True)).exp_()
        return invert_cdf(weights.cumsum_(-1), self.uniform(logits.shape[:-1]))


def invert_cdf(cumulative: Tensor, uniforms: Tensor) -> Tensor:
    """The category that each uniform falls in. One of zero weight is never chosen."""
    target = ((1 - uniforms[..., None]) * cumulative[..., -1:]).to(cumulative.dtype)
    return torch.searchsorted(cumulative, target).squeeze(-1).clamp_(max=cumulative.shape[-1] - 1)
