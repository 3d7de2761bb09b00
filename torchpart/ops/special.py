"""Special functions."""

import torch
from torch import Tensor


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log Γ(x + n) / Γ(x). For a large x the two log gammas cancel to noise, so Stirling's formula takes over."""
    total = x + n
    stirling = (total - 0.5) * (n / x).log1p_() + n * (x.log() - 1)
    return torch.where(x > 1e6, stirling, total.lgamma_() - x.lgamma())
