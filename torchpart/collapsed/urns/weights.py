"""From each prior on a nested model's weights to its parts in the collapsed engine."""

from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from torchpart.collapsed.predictives.counts import DirichletPredictive
from torchpart.collapsed.urns.dirichlet import DirichletUrn
from torchpart.collapsed.urns.sticks import SticksPredictive, SticksUrn
from torchpart.priors.dynamic import INACTIVE, DynamicDirichlet
from torchpart.priors.weights import Dirichlet, Sticks, Weights


@singledispatch
def urn_of(prior: Weights, concentration: Tensor, vectors: int) -> Any:
    """As the prior of labels from this many weight vectors."""
    raise NotImplementedError


@singledispatch
def counts_predictive(prior: Weights, concentration: Tensor) -> Any:
    """As the kernel of items that are vectors of counts, each after its total."""
    raise NotImplementedError


@singledispatch
def concentration_after(prior: Weights, moved: Any, concentration: Tensor) -> Tensor:
    """Once the engine has run with the prior's urn."""
    return concentration


@urn_of.register
def _dirichlet_urn(prior: Dirichlet, concentration: Tensor, vectors: int) -> DirichletUrn:
    return DirichletUrn.of(concentration, torch.full_like(concentration, prior.size), vectors, prior.size)


@counts_predictive.register
def _dirichlet_predictive(prior: Dirichlet, concentration: Tensor) -> DirichletPredictive:
    return DirichletPredictive.of(concentration[:, None].expand(-1, prior.size), prior.size * concentration[:, None])


@urn_of.register
def _sticks_urn(prior: Sticks, concentration: Tensor, vectors: int) -> SticksUrn:
    return SticksUrn.of(concentration, prior.concentration, vectors, prior.size)


@counts_predictive.register
def _sticks_predictive(prior: Sticks, concentration: Tensor) -> SticksPredictive:
    return SticksPredictive.of(concentration, prior.size)


@concentration_after.register
def _sticks_concentration(prior: Sticks, moved: Any, concentration: Tensor) -> Tensor:
    return torch.from_numpy(moved.urn.concentration[:, 0])


@urn_of.register
def _dynamic_urn(prior: DynamicDirichlet, concentration: Tensor, vectors: int) -> DirichletUrn:
    """It sums out which slots are active, so `draw_concentration` must follow it."""
    components = (concentration > INACTIVE).sum(1, dtype=torch.float64)
    return DirichletUrn.of(concentration.amax(1), components, vectors, prior.size)


@counts_predictive.register
def _dynamic_predictive(prior: DynamicDirichlet, concentration: Tensor) -> DirichletPredictive:
    shapes = concentration.amax(1, keepdim=True).expand_as(concentration)  # any slot that has a count is active
    return DirichletPredictive.of(shapes, concentration.sum(1, keepdim=True))
