"""WAIC and LPML, from sums that are kept as the chains run."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

MOST_DEVIATION = 650
"""Of a log likelihood from its reference, so that sums of its exponential stay finite."""


class Pointwise(NamedTuple):
    """Sums over all chains' draws of each point's log likelihood ℓ. Each is [point], but for the first."""

    draws: Tensor
    reference: Tensor  # the first draws' mean of ℓ. The sums are of d = ℓ - reference, so that they cancel nothing.
    total: Tensor  # Σ d
    squares: Tensor  # Σ d²
    likelihood: Tensor  # Σ exp(d)
    reciprocal: Tensor  # Σ exp(-d)

    @staticmethod
    def add(sums: "Pointwise | None", log_likelihoods: Tensor) -> "Pointwise":
        """Take in one draw of every chain, [chain, point]."""
        if sums is None:
            reference = log_likelihoods.mean(0)
            sums = Pointwise(reference.new_zeros(()), reference, *[torch.zeros_like(reference)] * 4)
        deviation = log_likelihoods - sums.reference
        total = sums.total + deviation.sum(0)
        squares = sums.squares + deviation.square().sum(0)
        ratio = deviation.clamp_(-MOST_DEVIATION, MOST_DEVIATION).exp_()
        likelihood = sums.likelihood + ratio.sum(0)
        reciprocal = sums.reciprocal + ratio.reciprocal_().sum(0)
        return Pointwise(sums.draws + len(deviation), sums.reference, total, squares, likelihood, reciprocal)

    def recentred(self, reference: Tensor) -> "Pointwise":
        """The same sums about another reference, so that they can be added to others."""
        shift = self.reference - reference
        ratio = shift.clamp(-MOST_DEVIATION, MOST_DEVIATION).exp()
        total = self.total + self.draws * shift
        squares = self.squares + shift * (self.total + total)
        return Pointwise(self.draws, reference, total, squares, self.likelihood * ratio, self.reciprocal / ratio)

    def log_ordinates(self) -> Tensor:
        """[point]: the log CPO, which is its predictive density given all the other points."""
        return self.reference - self.reciprocal.log() + self.draws.log()

    def criteria(self, waic_form: int = 2) -> dict[str, float]:
        """WAIC on the deviance scale, and the sum of the log CPOs.

        Gelman, Hwang and Vehtari (2014) give two forms of WAIC's penalty: 2 (log E exp ℓ - E ℓ), and the variance of ℓ.
        """
        draws = float(self.draws)
        density = (self.reference + self.likelihood.log() - math.log(draws)).sum()
        if waic_form == 1:
            penalty = 2 * (density - (self.reference + self.total / draws).sum())
        else:
            penalty = ((self.squares - self.total.square() / draws) / max(1, draws - 1)).sum()
        lpml = self.log_ordinates().sum()
        return {"waic": float(-2 * (density - penalty)), "waic_penalty": float(penalty), "lpml": float(lpml)}


def trimmed_lpml(log_likelihoods: Tensor, trim: float) -> float:
    """From [draw, point]. Each point's CPO leaves out this share of the draws: those with its smallest likelihoods."""
    kept = log_likelihoods.sort(0).values[round(trim * len(log_likelihoods)) :].double()
    return float((math.log(len(kept)) - (-kept).logsumexp(0)).sum())
