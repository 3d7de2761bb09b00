"""Special functions."""

import torch
from torch import Tensor

STIRLING_FROM = 1e6
"""Above this, a difference of two log gammas has lost more digits than Stirling's formula lacks."""


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log Γ(x + n) / Γ(x). For a large x the two log gammas cancel to noise, so Stirling's formula takes over."""
    total = x + n
    stirling = (total - 0.5) * (n / x).log1p_() + n * (x.log() - 1)
    return torch.where(x > STIRLING_FROM, stirling, total.lgamma_() - x.lgamma())


def log_falling(x: Tensor, n: Tensor) -> Tensor:
    """log x! / (x - n)!, for whole numbers; -inf where x < n."""
    return (x + 1).lgamma() - (x - n + 1).clamp(min=0).lgamma()
