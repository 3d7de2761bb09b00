"""The weights of a mixture of finite mixtures, for one group or several (Colombi et al., equations 5 and 17).

M - 1 ~ Poisson(Λ), or M has a `law` of its own. Group j's weights are Dirichlet(γ_j) on the M components, which live in
`size` slots.
`counts` are [batch, group, slot], and the groups' `sizes` [group] or [batch, group]. Every update here has the weights,
and the paper's latent U, integrated out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.ops.random import ABSENT, LEAST_SCALE, LOG_FLOOR, Rng
from torchpart.ops.special import log_falling, log_rising
from torchpart.priors.draws import draw_value, from_weights
from torchpart.priors.weights import LabelPrior, Weights, dirichlet_terms, draw_log_step, start_value
from torchpart.settings import BetaNegativeBinomial, Gamma, array_of, integer, probability, table_of

Components = int | list[float] | BetaNegativeBinomial
MAX_COMPONENTS = 1000
SUM_TOLERANCE = 1e-6
INACTIVE = 1e-300
_LEAST = 1e-20
"""Of c. Below it, the active slots' log weights would be clamped to those of the others."""


def components_setting(key: str, value: Any) -> Components:
    """A fixed number, a list of the probabilities of 1, 2, ..., or a beta negative binomial law."""
    if isinstance(value, Mapping | BetaNegativeBinomial):
        return table_of(BetaNegativeBinomial)(key, value)
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return integer(1, MAX_COMPONENTS)(key, value)
    chances = array_of(probability)(key, value)
    if len(chances) > MAX_COMPONENTS or list in map(type, chances) or abs(sum(chances) - 1) > SUM_TOLERANCE:
        raise InputError(
            f"{key} must list the probabilities of 1, 2, ... components: up to {MAX_COMPONENTS:,}, that sum to 1."
        )
    return chances


def probabilities(components: Components) -> np.ndarray:
    """Of 1, 2, ..., as far as the last that is possible, or the `MAX_COMPONENTS`."""
    if isinstance(components, BetaNegativeBinomial):
        return np.exp(components.log_pmf(np.arange(1, MAX_COMPONENTS + 1)))
    if isinstance(components, int):
        return np.eye(1, components, components - 1)[0]
    return np.trim_zeros(np.array(components), "b")


class Finite(NamedTuple):
    components: Tensor  # [batch]: M
    rate: Tensor  # [batch]: Λ
    concentration: Tensor  # [batch, group]: γ


@dataclass(frozen=True)
class FiniteMixture:
    size: int
    rate: float | Gamma
    concentration: float | Gamma  # the rate of a Gamma prior is multiplied by Λ
    law: Tensor | None = None  # [M - 1]: log probabilities, in place of the Poisson's. The `rate` is then 1.

    def start(self, batch: int, groups: int, rng: Rng) -> Finite:
        rate = start_value(self.rate, (batch,), rng)
        concentration = start_value(self.concentration, (batch, groups), rng)
        if isinstance(self.concentration, Gamma):
            concentration = concentration / rate[:, None]
        return Finite(torch.full_like(rate, self.size), rate, concentration)

    def log_partition_weights(self, state: Finite, sizes: Tensor) -> Tensor:
        """log V(K) [batch, K] of equation 13, up to a constant, for K = 0, ..., size and groups of `sizes`."""
        clusters = torch.arange(self.size + 1, dtype=torch.float64, device=sizes.device)
        terms = self._log_components(state, sizes)[:, None] + self._log_arrangements(clusters)
        peak = terms.amax(-1)
        return peak + (terms - peak[..., None]).clamp_(min=LOG_FLOOR).exp_().sum(-1).log_()

    def log_label_weights(self, state: Finite, sizes: Tensor, whole: bool = False) -> Tensor:
        """The same for one labelling, where the K clusters take any of the slots with equal probability.

        `whole` adds the constant, so that the labellings' probabilities sum to 1.
        """
        free = torch.arange(self.size + 1, 0, -1, dtype=torch.float64, device=sizes.device).lgamma()
        constant = free[0] + self._log_components(state, 0 * sizes).logsumexp(1, keepdim=True) if whole else 0
        return self.log_partition_weights(state, sizes) + free - constant

    def label_prior(self, state: Finite, sizes: Tensor) -> LabelPrior:
        """With M summed out."""
        log_v = self.log_label_weights(state, sizes)
        return LabelPrior(
            dirichlet_terms(state.concentration[..., None]),
            lambda totals: log_v.gather(1, totals.count_nonzero(2))[:, 0],
            lambda counts: counts.sum(1, keepdim=True),
        )

    def update(self, state: Finite, counts: Tensor, sizes: Tensor, rng: Rng) -> Finite:
        """M exactly, from its finite sum; then γ; then Λ."""
        clusters = (counts.sum(1) > 0).sum(1, dtype=torch.float64)
        logits = self._log_components(state, sizes) + self._log_arrangements(clusters)
        components = 1.0 + rng.categorical(logits).double()
        concentration = self._draw_concentration(state._replace(components=components), counts, sizes, rng)
        if not isinstance(self.rate, Gamma):
            return Finite(components, state.rate, concentration)
        shape = self.rate.shape + components - 1
        rate = self.rate.rate + torch.ones_like(components)
        if isinstance(prior := self.concentration, Gamma):
            shape = shape + sizes.shape[-1] * prior.shape
            rate = rate + prior.rate * concentration.sum(1)
        return Finite(components, rng.gamma(shape) / rate, concentration)

    def traces(self, state: Finite) -> dict[str, Tensor]:
        """M, and the hyperparameters that have priors."""
        priors = {"component_rate": (self.rate, state.rate), "concentration": (self.concentration, state.concentration)}
        random = {name: value for name, (prior, value) in priors.items() if isinstance(prior, Gamma)}
        return {"components": state.components.short(), **random}

    def draw_prior(self, groups: Tensor, rng: Rng) -> Tensor:
        """Labels for items in these `groups` [draw, item], with no bound on a Poisson M."""
        rate = draw_value(self.rate, (len(groups),), rng)
        gamma = self.draw_new_concentration(rate[:, None].expand(-1, int(groups.max()) + 1), rng)
        components = 1 + (rng.poisson(rate) if self.law is None else rng.categorical(self.law.expand(len(rate), -1)))
        active = torch.arange(int(components.max())) < components[:, None]
        state = Finite(components, rate, gamma)
        no_counts = torch.zeros_like(active[:, None].double())
        return from_weights(self.draw(state, no_counts, active, rng), groups, rng)

    def draw(self, state: Finite, counts: Tensor, active: Tensor, rng: Rng) -> Tensor:
        """The groups' log weights."""
        log_gammas = rng.log_gamma(counts + state.concentration[..., None])
        return log_gammas.masked_fill_(~active[:, None], ABSENT).log_softmax(-1)

    def draw_new_concentration(self, rate: Tensor, rng: Rng) -> Tensor:
        """A further group's γ, from its prior given Λ."""
        return draw_value(self.concentration, rate.shape, rng) / (rate if isinstance(self.concentration, Gamma) else 1)

    def numbers(self, like: Tensor) -> Tensor:
        return torch.arange(1, self.size + 1, dtype=torch.float64, device=like.device)

    def log_law_of(self, numbers: Tensor) -> Tensor:
        """M's log prior, but for its terms in Λ."""
        return -numbers.lgamma() if self.law is None else self.law

    def _log_components(self, state: Finite, sizes: Tensor) -> Tensor:
        """[batch, M]: what M's conditional owes to its prior and to the groups' sizes."""
        numbers = self.numbers(sizes)
        total = state.concentration[:, None] * numbers[:, None]
        of_prior = (numbers - 1) * state.rate.log()[:, None] + self.log_law_of(numbers)
        return of_prior - log_rising(total, sizes.unsqueeze(-2)).sum(-1)

    def _log_arrangements(self, clusters: Tensor) -> Tensor:
        """log M! / (M - K)!, [..., M], which is -inf where M < K."""
        return log_falling(self.numbers(clusters), clusters[..., None])

    def _draw_concentration(self, state: Finite, counts: Tensor, sizes: Tensor, rng: Rng) -> Tensor:
        """A Metropolis step on each log γ_j, scaled by the information in its prior and its clusters."""
        if not isinstance(prior := self.concentration, Gamma):
            return state.concentration
        old = state.concentration
        new = (old * draw_log_step(prior, (counts > 0).sum(2), rng).exp()).clamp(min=LEAST_SCALE)
        gamma = torch.stack([old, new])
        total = gamma * state.components[:, None]
        log_density = log_rising(gamma[..., None], counts).sum(-1) - log_rising(total, sizes)
        log_density += prior.shape * gamma.log() - prior.rate * state.rate[:, None] * gamma
        return torch.where(rng.accept(log_density[1] - log_density[0]), new, old)


def active_slots(components: Tensor, counts: Tensor, rng: Rng) -> Tensor:
    """[batch, slot]: the occupied slots, and enough of the others, at random, to make this many `components`."""
    keys = rng.uniform(counts[:, 0].shape) - (counts.sum(1) > 0).double()
    return keys.argsort(1).argsort(1) < components[:, None]


@dataclass(frozen=True)
class DynamicDirichlet(Weights):
    """A dynamic mixture of finite mixtures (Frühwirth-Schnatter, Malsiner-Walli and Grün, 2021).

    The number K of components is random, and the weights are Dirichlet(c / K). They live in `size` slots, of which a
    random K are active. In place of a concentration [batch] a chain holds the shapes [batch, slot]: c / K, or next to
    nothing.
    """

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
