"""An HDP as the prior on the atoms' weights of a nested model.

In place of a concentration [batch], a chain holds the `TopWeights` side by side: [batch, slot + 2].
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpart.kernels.categorical import DirichletPredictive
from torchpart.kernels.predictive import Predictive
from torchpart.ops.random import Rng
from torchpart.ops.special import log_rising
from torchpart.priors.draws import draw_value, franchise
from torchpart.priors.franchise_urn import FranchiseUrn
from torchpart.priors.hdp import Hdp, TopWeights
from torchpart.priors.urn import Urn
from torchpart.priors.weights import Sticks, Weights
from torchpart.settings import Gamma


def packed(top: TopWeights) -> Tensor:
    return torch.cat([top.log_weights, top.top_concentration[:, None], top.concentration], 1)


def unpacked(top: Tensor) -> TopWeights:
    return TopWeights(top[:, :-2], top[:, -2], top[:, -1:])


@dataclass(frozen=True)
class HdpWeights(Weights):
    """Its methods are given the top weights, which the sampler draws."""

    top_concentration: float | Gamma
    ordered = True

    @property
    def hdp(self) -> Hdp:
        return Hdp(Sticks(self.size, self.top_concentration), self.concentration)

    def log_marginal(self, counts: Tensor, concentration: Tensor) -> Tensor:
        shapes = unpacked(concentration).shapes
        return log_rising(shapes, counts).sum(-1) - log_rising(shapes.sum(-1), counts.sum(-1))

    def draw(self, counts: Tensor, concentration: Tensor, rng: Rng) -> Tensor:
        return self.hdp.draw(unpacked(concentration), counts, rng)

    def urn(self, concentration: Tensor, vectors: int) -> Urn:
        return FranchiseUrn.of(self.hdp, unpacked(concentration), vectors)

    def concentration_after(self, urn: Any, order: Tensor, concentration: Tensor) -> Tensor:
        return packed(urn.top(order))

    def predictive(self, concentration: Tensor) -> Predictive:
        shapes = unpacked(concentration).shapes[:, 0]
        return DirichletPredictive.of(shapes, shapes.sum(1, keepdim=True))

    def start_concentration(self, batch: int, rng: Rng) -> Tensor:
        return packed(self.hdp.start(batch, 1, rng))

    def draw_labels(self, vector: Tensor, rng: Rng) -> Tensor:
        alpha, top = (
            draw_value(prior, (len(vector), 1), rng) for prior in (self.concentration, self.top_concentration)
        )
        return franchise(vector, alpha, top, rng)

    def traces(self, level: str, concentration: Tensor) -> dict[str, Tensor]:
        return self.hdp.traces(unpacked(concentration))

    def from_traces(self, level: str, traces: dict[str, Tensor], counts: Tensor, rng: Rng) -> Tensor:
        return packed(self.hdp.from_traces(traces, rng))

    def hyperparameters(self, level: str, concentration: Tensor) -> dict[str, Tensor]:
        return unpacked(concentration).hyperparameters
