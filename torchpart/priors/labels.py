"""The prior of labels with the weights integrated out, in the form that a split-merge move needs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.ops.special import log_rising
from torchpart.priors.weights import Weights


class LabelPrior(NamedTuple):
    """The log prior of the labels, up to a constant, from their counts [chain, vector, component], in two parts."""

    separable: Callable[[Tensor], Tensor] | None = None  # one term for each component, [chain, component]
    coupled: Callable[[Tensor], Tensor] | None = None  # the rest, [chain], of the counts or their summary
    summary: Callable[[Tensor], Tensor] | None = None  # [chain, 1, component], each from that component's counts
    ordered: bool = False  # whether it wants the occupied components first

    def log_density(self, counts: Tensor) -> Tensor:
        """[chain]: both parts together."""
        assert self.separable is not None and self.coupled is not None
        return self.separable(counts).sum(1) + self.coupled(self.summary(counts) if self.summary else counts)


def dirichlet_terms(shapes: Tensor) -> Callable[[Tensor], Tensor]:
    """The separable part under Dirichlet weights, whose `shapes` broadcast against the counts."""
    return lambda counts: log_rising(shapes, counts).sum(1)


def label_prior(prior: Weights, concentration: Tensor) -> LabelPrior:
    if prior.ordered:
        return LabelPrior(coupled=lambda counts: prior.log_marginal(counts, concentration).sum(1), ordered=True)
    return LabelPrior(dirichlet_terms(concentration.view(len(concentration), 1, -1)))


def restaurant_prior(log_concentration: Tensor | float, slots: int) -> LabelPrior:
    """A Chinese restaurant process for each vector, which shares no cluster. Clusters take any of the `slots`."""

    def separable(counts: Tensor) -> Tensor:
        sizes = counts.sum(1)
        logs = (sizes > 0) * (log_concentration + sizes.clamp(min=1).lgamma())
        return logs.masked_fill(counts.count_nonzero(1) > 1, -torch.inf)

    return LabelPrior(
        separable,
        lambda sizes: (slots + 1 - sizes.count_nonzero(2)[:, 0]).double().lgamma(),
        lambda counts: counts.sum(1, keepdim=True),
    )
