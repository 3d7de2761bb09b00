"""Moves on each group's weights and slopes together, given the atoms and with the labels summed out.

Under a small γ a group all but never takes up or drops an atom, and its slopes are pinned to the atoms that it has.

A *reweighting* is a Metropolis-Hastings step that shares out two neighbouring atoms' weight afresh. It proposes the
share from its Beta(γ, γ) prior or from a uniform law, and so can empty an atom or fill one. Its ratio is that of the
likelihoods, times that of prior over proposal.

A *shift* is nonequilibrium candidate Monte Carlo (Nilmeier et al., 2011). It carries the slopes along a line in small
steps, with reweightings between them so that the weights keep up. Its log ratio is that of the slopes' prior, plus the
sum of the steps' changes in log likelihood, so the valleys between the slopes' modes cost nothing.
"""

import torch
from torch import Tensor

from torchpart.backends.passes import work_of
from torchpart.models.grouped.regression import GroupRegression
from torchpart.ops.batch import gather_rows, one_hot
from torchpart.ops.random import LEAST_PRESENT, LEAST_SCALE, Rng
from torchpart.ops.walk import Walk

STOPS, REWEIGHTINGS = 12, 40
"""A shift stops this many times, for this many reweightings each."""


def shift_coefficients(
    regression: GroupRegression, slopes: Tensor, atoms: Tensor, log_weights: Tensor, gamma: Tensor, rng: Rng, stops: int
) -> tuple[Tensor, Tensor]:
    """New slopes and log weights. With one stop the slopes stay, and there are only reweightings."""
    active = log_weights[:, 0] > LEAST_PRESENT
    order = (atoms[..., 1] / -atoms[..., 2]).masked_fill(~active, torch.inf).argsort(1)
    step = _step(regression, atoms, active, rng) if stops > 1 else torch.zeros_like(slopes)
    places = order[:, None].expand_as(log_weights)
    uniforms = rng.uniform((*slopes.shape[:2], stops, REWEIGHTINGS, 3))
    reweighted, path = log_weights.gather(2, places), regression.path(slopes, step)
    work = work_of(regression.base, Walk(path, gather_rows(atoms, order), reweighted, active.sum(1), gamma, uniforms))
    accept = rng.accept(work + regression.log_prior(slopes + step) - regression.log_prior(slopes))[..., None]
    return slopes + step * accept, torch.where(accept, log_weights.scatter(2, places, reweighted), log_weights)


def _step(regression: GroupRegression, atoms: Tensor, active: Tensor, rng: Rng) -> Tensor:
    """Of one slope in each group. The modes lie about as far apart as two narrow atoms, so that is how far it goes."""
    precision = (-2 * atoms[..., 2]).masked_fill(~active, LEAST_SCALE)
    means, size = atoms[..., 1] / precision * active, (len(atoms), regression.base.groups)
    width = precision.amax(1, keepdim=True).rsqrt()
    first = rng.categorical(precision.log()[:, None].expand(*size, -1))
    gaps = means[:, None] - means.gather(1, first)[..., None]
    nearness = (precision.log()[:, None] - gaps.abs() / (2 * width[..., None])).scatter_(2, first[..., None], -100.0)
    gap = gaps.gather(2, rng.categorical(nearness)[..., None])[..., 0] * (rng.uniform(size) - 0.5).sign()
    distance = gap + width * rng.normal(size) * 10 ** -rng.uniform(size)
    covariate = one_hot(rng.integers(len(regression.reach), size), len(regression.reach))
    return distance[..., None] * covariate * regression.reach
