"""The kernel for counts that vary more than Poisson ones."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.base import per_variable
from torchpart.kernels.counts import CountFamily, CountKernel
from torchpart.kernels.family import Family
from torchpart.ops.random import Rng
from torchpart.settings import array_of, positive, setting

SIZES = (0.25, 0.5, 1.0, 2.0, 3.5, 6.0, 10.0, 20.0, 50.0, 200.0)
"""Those from which the default is chosen."""
PILOT_ROWS, PILOT_VARIABLES, PILOT_COMPONENTS, PILOT_STEPS = 600, 8, 6, 30
"""The most that the mixtures have by which it is chosen, and their steps of EM."""


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(CountKernel):
    """Independent counts, each the failures before success number r, whose chance p is Beta(`a`, `b`).

    A count has the mean μ = r (1 - p) / p, and the variance μ + μ² / r. An exposure multiplies both μ and r, so `size`
    is that of a row with the mean exposure.

    Args:
        size: r, which is fixed. A number, or one for each variable. By default it is the one under which a quick
            mixture of the data has the best BIC.
        a: Likewise. By default the prior of μ has the data's mean.
        b: Likewise.

    Example:
        ```python
        tp.HMFM(kernel=tp.NegativeBinomial(size=5))
        ```
    """

    name = "negative_binomial"
    size: Any = setting(array_of(positive))
    a: Any = setting(array_of(positive))
    b: Any = setting(array_of(positive), 1.0)

    def resolve(self, variables: Variables) -> Self:
        rates, exposure = self._mean_rates(variables), self._exposure(variables)
        exposure = torch.ones_like(variables.values[:, :1]) if exposure is None else exposure
        size = _likeliest_size(variables.values, exposure / exposure.mean()) if self.size is None else self.size
        failures = per_variable("size", size, variables) * per_variable("b", self.b, variables)
        return self._checked(variables, size=size, a=1 + failures / (rates * exposure.mean()))

    def family(self, variables: Variables, device: torch.device) -> Family:
        return NegativeBinomialFamily(self, variables, device)


def _likeliest_size(counts: Tensor, exposure: Tensor) -> float:
    """Of the `SIZES`. Each variable gets a mixture of its own, with the best number of components."""
    every, scores = -(-len(counts) // PILOT_ROWS), torch.zeros(len(SIZES), dtype=torch.float64)
    for column in counts.T[:: -(-counts.shape[1] // PILOT_VARIABLES)]:
        rows = (~column.isnan()).nonzero()[:, 0]
        rows = rows[(column[rows] / exposure[rows, 0]).argsort(stable=True)][::every]
        y, sizes = column[rows], torch.tensor(SIZES, dtype=torch.float64)[:, None, None] * exposure[rows, 0]
        fits = [_log_likelihood(y, sizes, k) - k * math.log(len(y)) for k in range(1, PILOT_COMPONENTS + 1)]
        scores += torch.stack(fits).amax(0)
    return SIZES[int(scores.argmax())]


def _log_likelihood(y: Tensor, sizes: Tensor, components: int) -> Tensor:
    """[size]: of a mixture that EM fits to counts [row] in the order of their rates. `sizes` are [size, 1, row]."""
    shares = (torch.arange(len(y)) * components // len(y) == torch.arange(components)[:, None]).double()
    for _ in range(PILOT_STEPS):
        successes, failures = ((shares * trials).sum(-1, keepdim=True) + 1e-9 for trials in (sizes, y))
        log_weights, total = shares.mean(-1, keepdim=True).log(), successes + failures
        logits = log_weights + sizes * (successes / total).log() + y * (failures / total).log()
        shares = logits.softmax(-2)
    return (logits.logsumexp(1, keepdim=True) + (y + sizes).lgamma() - sizes.lgamma()).sum((1, 2))


class NegativeBinomialFamily(CountFamily):
    """η = log(1 - p)."""

    per_view = ("size", "a", "b", "_blank", "prior_normaliser")

    def __init__(self, kernel: NegativeBinomial, variables: Variables, device: torch.device) -> None:
        super().__init__(kernel, variables, device)
        size, self.a, self.b = (
            per_variable(key, getattr(kernel, key), variables).to(device) for key in ("size", "a", "b")
        )
        exposure = kernel._exposure(variables)
        self.size = size if exposure is None else size / float(exposure.mean())  # for a unit of exposure
        self.prior_normaliser = _log_beta(self.a, self.b)
        self.parameter_names = [f"rate[{name}]" for name in self.names]

    def _log_constants(self, counts: Tensor, exposure: Tensor) -> Tensor:
        size = self.size * exposure
        return (counts + 1).lgamma() + size.lgamma() - (counts + size).lgamma()

    def _log_partitions(self, natural: Tensor) -> Tensor:
        return -self.size * (-natural.expm1()).log()

    def _draw_counts(self, natural: Tensor, exposure: Tensor, rng: Rng) -> Tensor:
        shapes, odds = torch.broadcast_tensors(self.size * exposure, 1 / (-natural).expm1().abs())
        return rng.poisson(rng.log_gamma(shapes).exp() * odds)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        counts, exposure = self._totals(statistics)
        return self.a + self.size * exposure, self.b + counts

    def log_marginal(self, statistics: Tensor) -> Tensor:
        return _log_beta(*self._posterior(statistics)) - self.prior_normaliser - statistics[..., -1]

    def expectations(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        a, b = self._posterior(statistics)
        of_sum = (a + b).digamma()
        coefficients = self._coefficients(self.size * (of_sum - a.digamma()), b.digamma() - of_sum)
        return coefficients, self.log_marginal(statistics)

    def expected_parameters(self, statistics: Tensor) -> Tensor:
        a, b = self._posterior(statistics)
        return self.size * b / (a - 1).clamp(min=0)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        log_success, log_failure = rng.log_beta(*self._posterior(statistics))
        return self._coefficients(-self.size * log_success, log_failure)

    def parameters(self, coefficients: Tensor) -> Tensor:
        return self.size / (-self._natural(coefficients)).expm1().abs()


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    """Summed over the variables."""
    return (a.lgamma() + b.lgamma() - (a + b).lgamma()).sum(-1)
