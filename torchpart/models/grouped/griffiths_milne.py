"""The Griffiths-Milne dependent Dirichlet process mixture (Lijoi, Nipoti and Prünster, 2014).

Group j's measure is the normalised sum of two gamma processes: a shared one of mass θ (1 - z), and its own, of mass
θ z. Here they are processes 0 and 1 + j, and T are their totals. The state keeps U_j ~ Gamma(n_j, T_0 + T_j), given
which the partition has a product form (James, Lijoi and Prünster, 2009).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchpart.collapsed.urns.base import copied
from torchpart.collapsed.urns.restaurant import GriffithsMilneUrn
from torchpart.data.grouped import GroupedData
from torchpart.data.stacked import GROUP
from torchpart.laws.ties import griffiths_milne_ties
from torchpart.models.base import MAX_COMPONENTS
from torchpart.models.bound import tie_figures
from torchpart.models.grouped.dp import USUAL_CLUSTERS, BoundProcess, ProcessKeys
from torchpart.ops.random import LOG_ZERO, Rng
from torchpart.priors.draws import draw_value, restaurants
from torchpart.priors.unbounded import draw_atoms, log_labellings
from torchpart.priors.weights import start_value
from torchpart.settings import Gamma, probability, setting

CLUSTERS_FOR_A_GROUP = 3
"""The default room grows by this many, for each group's own."""
LEAST_SHARE = 1e-10
"""Of either kind of process, so that a z of 0 or 1 needs no sampler of its own."""
WIDEST_STEP = 6.0
"""Of a log total. Each step is a random share of it, since a total is known well or hardly at all."""


@dataclass(frozen=True, kw_only=True)
class GriffithsMilneDDP(ProcessKeys):
    """The Griffiths-Milne dependent Dirichlet process mixture (Lijoi, Nipoti and Prünster, 2014).

    Each group mixes clusters that all share with clusters of its own. In a panel, the times are the groups.

    Args:
        concentration: θ. By itself, each group has a DP(θ) mixture. A number, or a `Gamma` prior.
        specific_share: z, the share of θ that is a group's own. At 0 the groups are pooled, and at 1 independent.
        max_clusters: The most that all the groups may have together.

    Example:
        ```python
        tp.GriffithsMilneDDP(concentration=1, specific_share=0.5)
        ```
    """

    name = "gm_ddp"
    specific_share: float = setting(probability, 0.5)

    def draw_weights(self, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]:
        """The first atoms of the processes, in size-biased order. A random θ starts near its prior's mean."""
        theta = start_value(self.concentration, (chains,), rng)
        counts = self._no_counts(chains, groups, rng)
        log_totals = rng.log_gamma(self._masses(theta, groups))
        return self._given(theta, log_totals, torch.zeros_like(counts[:, 0], dtype=torch.int64), counts, rng)

    def update_weights(self, state: Mapping[str, Tensor], counts: Tensor, rng: Rng) -> dict[str, Tensor]:
        """Given U: θ, each cluster's process, and T. Then a move of T with U summed out, the weights, and a new U."""
        theta = self._concentration(state, counts)
        log_rates = _log_rates(state)
        sizes = counts.sum(1)
        if isinstance(prior := self.concentration, Gamma):
            exponent = (self._masses(torch.ones_like(theta), counts.shape[1]) * log_rates).sum(1)
            theta = rng.gamma(prior.shape + sizes.count_nonzero(1).double()) / (prior.rate + exponent)
        is_specific = rng.accept(logsigmoid(self._specific_log_odds(log_rates, counts)))
        process = (1 + counts.argmax(1)) * is_specific
        masses = self._masses(theta, counts.shape[1])
        shapes = masses + torch.zeros_like(masses).scatter_add_(1, process, sizes)
        log_totals = _move_totals(rng.log_gamma(shapes) - log_rates, shapes, counts.sum(2), rng)
        log_totals = log_totals.log_softmax(1) + rng.log_gamma(masses.sum(1, keepdim=True))  # the sum is free
        return self._given(theta, log_totals, process, counts, rng)

    def log_label_prior(self, state: Mapping[str, Tensor], counts: Tensor) -> Tensor:
        """Given U, with each cluster's process summed out."""
        sizes = counts.sum(1)
        log_mass = (self._concentration(state, counts) * (1 - self._share)).log()
        log_cohesions = sizes.clamp(min=1).lgamma() - logsigmoid(-self._specific_log_odds(_log_rates(state), counts))
        return ((log_cohesions + log_mass[:, None]) * (sizes > 0)).sum(1) + log_labellings(sizes)

    def _given(self, theta: Tensor, log_totals: Tensor, process: Tensor, counts: Tensor, rng: Rng) -> dict[str, Tensor]:
        groups, log_items = counts.shape[1], counts.sum(2).clamp(min=1).log()
        log_sums = log_totals[:, :1].logaddexp(log_totals[:, 1:])
        of_shared, of_specific = log_totals[:, :1] - log_sums, log_totals[:, 1:] - log_sums  # [chain, group]
        log_speeds = torch.cat([(log_items + of_shared).logsumexp(1, keepdim=True), log_items + of_specific], 1)
        atoms = draw_atoms(counts.sum(1), process, self._masses(theta, groups), 0.0, log_speeds, rng)
        owner = atoms.process[:, None] - 1
        is_specific_to_group = owner == torch.arange(groups, device=counts.device)[:, None]
        if_specific = of_specific[..., None].where(is_specific_to_group, LOG_ZERO)
        log_shares = torch.where(owner < 0, of_shared[..., None], if_specific)
        return {
            "log_weights": (log_shares + atoms.log_weights[:, None]).log_softmax(2),
            "held_atoms": atoms.is_held,
            "log_latent": rng.log_gamma(log_items.exp()) - log_sums,
            **self._entry(theta),
        }

    @property
    def _share(self) -> float:
        return min(max(self.specific_share, LEAST_SHARE), 1 - LEAST_SHARE)

    @property
    def _log_odds(self) -> float:
        return math.log(self._share / (1 - self._share))

    def _masses(self, theta: Tensor, groups: int) -> Tensor:
        """[chain, process]"""
        return theta[:, None] * pad(theta.new_full((groups,), self._share), (1, 0), value=1 - self._share)

    def _specific_log_odds(self, log_rates: Tensor, counts: Tensor) -> Tensor:
        """[chain, slot]: that a cluster is its group's own, and not a shared one."""
        log_ratios = log_rates[:, :1] - log_rates[:, 1:]
        log_odds = self._log_odds + (log_ratios[..., None] * counts).sum(1)
        return log_odds.where(counts.count_nonzero(1) == 1, LOG_ZERO)

    def collapsed_urn(self, state: Mapping[str, Tensor]) -> GriffithsMilneUrn:
        theta = self._concentration(state, state["log_weights"])
        log_rates = _log_rates(state)
        members = np.zeros(state["held_atoms"].shape, np.int64)
        log_ratios = copied(log_rates[:, :1] - log_rates[:, 1:])
        return GriffithsMilneUrn(copied(theta[:, None]), log_ratios, members, self._log_odds)


class BoundGriffithsMilneDDP(BoundProcess):
    model: GriffithsMilneDDP
    data: GroupedData
    time_as = GROUP
    demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "groups": 4, "rows_per_group": 50}

    def with_defaults(self) -> Any:
        room = min(MAX_COMPONENTS, USUAL_CLUSTERS + CLUSTERS_FOR_A_GROUP * len(self.data.group_ids))
        return self.with_kernel(self.model.with_defaults(max_clusters=room))

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        masses = self.model._masses(draw_value(self.model.concentration, (draws,), rng), len(self.data.group_ids))
        specific = 1 + self.data.group[self.data.first_rows()]
        log_totals = rng.log_gamma(masses)
        process = specific * rng.accept(logsigmoid(log_totals[:, specific] - log_totals[:, :1]))
        return {"observations": restaurants(process, masses.gather(1, process), rng)}

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        return tie_figures(griffiths_milne_ties(self.model.concentration, self.model.specific_share))


def _log_rates(state: Mapping[str, Tensor]) -> Tensor:
    """[chain, process]: log(1 + Σ U), and each log(1 + U_j)."""
    log_latent = state["log_latent"]
    return -logsigmoid(-torch.cat([log_latent.logsumexp(1, keepdim=True), log_latent], 1))


def _move_totals(log_totals: Tensor, shapes: Tensor, items: Tensor, rng: Rng) -> Tensor:
    """Random-walk steps on the groups' log totals, and then on the shared one.

    Their density is Π T^shape exp(-T) / Π_j (T_0 + T_j)^n_j, so the groups' are independent given T_0.
    """
    steps = WIDEST_STEP * rng.uniform(shapes.shape).square() * rng.normal(shapes.shape)
    proposed = log_totals + steps
    of_gammas = shapes * steps - (proposed.exp() - log_totals.exp())
    shared, specific = log_totals[:, :1], log_totals[:, 1:]
    of_sums = items * (shared.logaddexp(proposed[:, 1:]) - shared.logaddexp(specific))
    specific = proposed[:, 1:].where(rng.accept(of_gammas[:, 1:] - of_sums), specific)
    of_sums = (items * (proposed[:, :1].logaddexp(specific) - shared.logaddexp(specific))).sum(1, keepdim=True)
    return torch.cat([proposed[:, :1].where(rng.accept(of_gammas[:, :1] - of_sums), shared), specific], 1)
