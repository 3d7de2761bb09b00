"""Binomial logistic regressions under a Gaussian prior, many at once, on one design; and the sticks that they break.

Coefficients are [..., column]; `successes` and `trials` are [..., row of the design].
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchpart.ops.random import Rng
from torchpart.priors.weights import break_sticks

NEWTON_STEPS = 7
"""From 0, to a Laplace approximation. With fewer it is only a worse proposal."""


class Normal(NamedTuple):
    mean: Tensor
    root: Tensor  # the lower Cholesky factor of its precision

    def draw(self, rng: Rng) -> Tensor:
        noise = rng.normal(self.mean.shape)[..., None]
        return self.mean + torch.linalg.solve_triangular(self.root.mT, noise, upper=True)[..., 0]

    def log_density(self, point: Tensor) -> Tensor:
        """Up to a constant."""
        whitened = (self.root * (point - self.mean)[..., None]).sum(-2)
        return (self.root.diagonal(dim1=-2, dim2=-1).log() - whitened.square() / 2).sum(-1)


class Logistic(NamedTuple):
    design: Tensor  # [row, column]
    mean: Tensor  # [column]: of the prior, under which the coefficients are independent
    variance: Tensor

    def log_prior(self, coefficients: Tensor) -> Tensor:
        return ((coefficients - self.mean).square() / self.variance).sum(-1) / -2

    def log_posterior(self, coefficients: Tensor, successes: Tensor, trials: Tensor) -> Tensor:
        logits = coefficients @ self.design.T
        return (successes * logits + trials * logsigmoid(-logits)).sum(-1) + self.log_prior(coefficients)

    def newton(self, coefficients: Tensor, successes: Tensor, trials: Tensor) -> Normal:
        """The normal law whose log density has the posterior's gradient and Hessian at the `coefficients`."""
        chances = (coefficients @ self.design.T).sigmoid_()
        expected = trials * chances
        products = (self.design[:, None] * self.design[..., None]).flatten(1)
        gradient = successes @ self.design - expected @ self.design - (coefficients - self.mean) / self.variance
        information = (expected.addcmul_(expected, chances, value=-1) @ products).unflatten(-1, (len(self.mean), -1))
        root = torch.linalg.cholesky_ex(information + self.variance.reciprocal().diag_embed()).L
        half = torch.linalg.solve_triangular(root, gradient[..., None], upper=False)
        return Normal(coefficients + torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0], root)

    def laplace(self, successes: Tensor, trials: Tensor) -> Normal:
        """It depends on the counts alone."""
        found = self.newton(successes.new_zeros(*successes.shape[:-1], len(self.mean)), successes, trials)
        for _ in range(NEWTON_STEPS - 1):
            found = self.newton(found.mean, successes, trials)
        return found

    def step(self, coefficients: Tensor, successes: Tensor, trials: Tensor, rng: Rng) -> Tensor:
        """A Metropolis-Hastings step whose proposal is `newton` (Gamerman, 1997).

        Far from the mode that is always refused. So half of the proposals go only a random share of the way, with the
        variance under which they would keep a normal posterior.
        """
        share = (2 - 2 * rng.uniform((*coefficients.shape[:-1], 1))).clamp(max=1) ** 3

        def proposal_from(point: Tensor) -> Normal:
            mean, root = self.newton(point, successes, trials)
            return Normal(point.lerp(mean, share), root * (share * (2 - share)).rsqrt()[..., None])

        forward = proposal_from(coefficients)
        new = forward.draw(rng)
        log_ratio = self.log_posterior(new, successes, trials) - self.log_posterior(coefficients, successes, trials)
        log_ratio += proposal_from(new).log_density(coefficients) - forward.log_density(new)
        return torch.where(rng.accept(log_ratio)[..., None], new, coefficients)


def stick_weights(regression: Logistic, coefficients: Tensor) -> Tensor:
    """Their logs, [chain, cell, atom]."""
    logits = regression.design @ coefficients.mT
    log_shares = logsigmoid(logits)
    return break_sticks(log_shares, log_shares - logits)


def stops_and_arrivals(counts: Tensor) -> tuple[Tensor, Tensor]:
    """From [..., cell, atom] to [..., stick, cell]: the rows that stop at each, and those that reach it."""
    return counts.mT[..., :-1, :].contiguous(), counts.flip(-1).cumsum(-1).flip(-1).mT[..., :-1, :].contiguous()
