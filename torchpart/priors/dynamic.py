"""A dynamic mixture of finite mixtures (Frühwirth-Schnatter, Malsiner-Walli and Grün, 2021).

The number K of components is random, and the weights are Dirichlet(c / K). They live in `size` slots, of which a random
K are active. In place of a concentration [batch] a chain holds the shapes [batch, slot]: c / K, or next to nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpart.ops.random import Rng
from torchpart.ops.special import log_falling, log_rising
from torchpart.priors.draws import draw_value
from torchpart.priors.finite import active_slots
from torchpart.priors.weights import Weights, draw_log_step, start_value
from torchpart.settings import BetaNegativeBinomial, Gamma

INACTIVE = 1e-300
_LEAST = 1e-20
"""Of c. Below it, the active slots' log weights would be clamped to those of the others."""


@dataclass(frozen=True)
class DynamicDirichlet(Weights):
    log_prior: Tensor  # [K]
    ordered = False

    @classmethod
    def of(
        cls, size: int, concentration: float | Gamma, law: BetaNegativeBinomial, device: torch.device
    ) -> "DynamicDirichlet":
        return cls(size, concentration, torch.from_numpy(law.log_pmf(np.arange(1, size + 1))).to(device))

    def log_marginal(self, counts: Tensor, concentration: Tensor) -> Tensor:
        shapes = concentration[:, None]
        return log_rising(shapes, counts).sum(-1) - log_rising(shapes.sum(-1), counts.sum(-1))

    def draw(self, counts: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
        return rng.log_dirichlet(counts + concentration[:, None])

    def start_concentration(self, batch: int, rng: Rng) -> Tensor:
        return (start_value(self.concentration, (batch, 1), rng) / self.size).repeat(1, self.size)

    def draw_concentration(self, counts: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
        """K exactly, given the partition; a Metropolis step on log c; then which of the empty slots are active."""
        total = concentration.sum(1)
        numbers = torch.arange(1.0, self.size + 1, device=counts.device).double()
        clusters = counts.sum(1).count_nonzero(1)[:, None]
        of_counts = log_rising((total[:, None] / numbers)[..., None], counts.flatten(1)[:, None]).sum(2)
        components = 1.0 + rng.categorical(self.log_prior + log_falling(numbers, clusters) + of_counts).double()
        if isinstance(prior := self.concentration, Gamma):
            step = draw_log_step(prior, counts.count_nonzero((1, 2)), rng)
            both = torch.stack([total, (total * step.exp()).clamp(min=_LEAST)])
            logs = log_rising((both / components)[..., None], counts.flatten(1)).sum(2)
            logs += prior.shape * both.log() - prior.rate * both - log_rising(both[..., None], counts.sum(2)).sum(2)
            total = torch.where(rng.accept(logs[1] - logs[0]), both[1], total)
        return self._shapes(total, components, counts, rng)

    def draw_prior(self, batch: int, rng: Rng) -> Tensor:
        components = 1.0 + rng.categorical(self.log_prior.expand(batch, -1)).double()
        total = draw_value(self.concentration, (batch,), rng)
        return self._shapes(total, components, torch.zeros(batch, 1, self.size), rng)

    def traces(self, level: str, concentration: Tensor) -> dict[str, Tensor]:
        count = (concentration > INACTIVE).sum(1, dtype=torch.int16)
        return {f"{level}_components": count, **super().traces(level, concentration.sum(1))}

    def from_traces(self, level: str, traces: dict[str, Tensor], counts: Tensor, rng: Rng) -> Tensor:
        key, batch = f"{level}_concentration", len(counts)
        total = traces[key] if self.is_random else draw_value(self.concentration, (batch,), rng)
        return self._shapes(total, traces[f"{level}_components"].double(), counts, rng)

    def _shapes(self, total: Tensor, components: Tensor, counts: Tensor, rng: Rng) -> Tensor:
        shape = (total.clamp(min=_LEAST) / components)[:, None]
        return torch.where(active_slots(components, counts, rng), shape, INACTIVE)
