"""The logit stick-breaking process (Ren et al., 2011; Rigon and Durante, 2021): its settings and its samplers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart.data.variables import Design
from torchpart.errors import InputError
from torchpart.models.base import MAX_COMPONENTS
from torchpart.models.covariate.jump import ANY_RUNS, LONG_RUNS, Jump, Kind, Point, Table
from torchpart.models.covariate.model import BoundCovariateModel, CovariateModel, with_regressions
from torchpart.models.grouped.blocked import LOG_WEIGHTS, MixtureGibbs, Reordered, State, WeightsPrior
from torchpart.models.grouped.sampler import SPLIT_MERGE_OFTEN, GroupedItems
from torchpart.models.summaries.base import Partition
from torchpart.moves.sampler import Move, Phase
from torchpart.ops.batch import choose, select
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.priors.logistic import Logistic, stick_weights, stops_and_arrivals
from torchpart.settings import Settings, array_of, integer, number, positive, setting, table_of

USUAL_CLUSTERS = 15
STICKS = "stick_coefficients"
"""The prior's one entry in the state, [chain, stick, 1 + covariate]."""
REVERSAL_RARITY = 2
"""The jump comes as often as other mixtures' split-merge move, and the costlier reversal this many times less."""


@dataclass(frozen=True, kw_only=True)
class StickCoefficients(Settings):
    """The prior of each stick's intercept and slopes. The intercept is its logit at the covariates' `centre`."""

    mean: Any = setting(array_of(number), 0.0)
    variance: Any = setting(array_of(positive))
    centre: Any = setting(array_of(number))

    def checked_resolve(self, design: Design) -> Self:
        """Without a `variance`, they are standard normal on the standardized covariates."""
        typed = self.variance is not None
        variance = pad(design.values.var(0).reciprocal(), (1, 0), value=1.0)
        centre = design.values.mean(0)
        resolved = self.with_defaults(variance=variance, centre=0.0 if typed else centre)
        for key, names in (("mean", ["intercept"]), ("variance", ["intercept"]), ("centre", [])):
            value, names = getattr(resolved, key), [*names, *design.names]
            if isinstance(value, list) and (len(value) != len(names) or any(isinstance(at, list) for at in value)):
                raise InputError(f"model.coefficients.{key} must be one number, or one for each of {', '.join(names)}.")
        return resolved

    def _regression(self, covariates: Tensor) -> Logistic:
        def per_column(value: Any, columns: int) -> Tensor:
            listed = value if isinstance(value, list) else [value] * columns
            return torch.stack([covariates.new_full((), entry) for entry in listed])

        design = pad(covariates - per_column(self.centre or 0.0, covariates.shape[1]), (1, 0), value=1.0)
        return Logistic(design, *(per_column(value, design.shape[1]) for value in (self.mean, self.variance or 1.0)))


@dataclass(frozen=True, kw_only=True)
class LSBP(CovariateModel):
    """The logit stick-breaking process (Ren et al., 2011; Rigon and Durante, 2021).

    A row that has passed the earlier sticks stops at stick h with a probability whose logit is linear in its
    covariates. In a panel, the time is the covariate.

    Args:
        kernel: For numbers, the default is `Regression`, so that the clusters' means depend on the covariates too.
        max_clusters: The number of components. The last takes all that the sticks leave.
        coefficients: `{"mean": ..., "variance": ..., "centre": ...}`, the Gaussian prior of each stick's intercept and
            slopes, in the covariates' own units. By default they are standard normal on the standardized covariates.

    Example:
        ```python
        tp.LSBP(max_clusters=5, coefficients={"mean": 0, "variance": 1})
        ```
    """

    name = "lsbp"
    max_clusters: int | None = setting(integer(2, MAX_COMPONENTS))
    coefficients: StickCoefficients | Mapping[str, Any] | None = setting(table_of(StickCoefficients))

    def draw_parameters(self, chains: int, covariates: Tensor, rng: Rng) -> dict[str, Tensor]:
        """The sticks' coefficients."""
        prior = self._regression(covariates)
        noise = rng.normal((chains, (self.max_clusters or USUAL_CLUSTERS) - 1, len(prior.mean)))
        return {STICKS: prior.mean + prior.variance.sqrt() * noise}

    def log_weights(self, state: State, covariates: Tensor) -> Tensor:
        """By breaking the sticks."""
        return stick_weights(self._regression(covariates), state[STICKS])

    def update_parameters(self, state: State, counts: Tensor, covariates: Tensor, rng: Rng) -> dict[str, Tensor]:
        """Given the labels, each stick is a logistic regression on the rows that reach it."""
        return {STICKS: self._regression(covariates).step(state[STICKS], *stops_and_arrivals(counts), rng)}

    def reorder_parameters(self, state: State, counts: Tensor, covariates: Tensor, rng: Rng) -> Reordered:
        """Offers every other atom its neighbour's place, with new coefficients from their Laplace approximations.

        The other sticks keep their counts, so each pair is decided by itself.
        """
        regression, (chains, _, atoms) = self._regression(covariates), counts.shape
        place = torch.arange(atoms, device=counts.device)
        parity = rng.integers(2, (chains, 1))
        partner = (((place + parity) ^ 1) - parity).clamp(0, atoms - 1)
        both = stops_and_arrivals(torch.stack([counts, select(counts, partner[:, None])]))
        laplace = regression.laplace(*both)  # [now or swapped, chain, stick]
        coefficients = torch.stack([state[STICKS], laplace.draw(rng)[1]])
        now, swapped = regression.log_posterior(coefficients, *both) - laplace.log_density(coefficients)
        of_sticks = pad(swapped - now, (0, 1))
        log_ratio = of_sticks + of_sticks.gather(1, partner) * (partner != place)
        accepted = rng.accept(log_ratio).gather(1, place.minimum(partner))
        new = coefficients[1].where(accepted[:, :-1, None], coefficients[0])
        return {STICKS: new}, partner.where(accepted, place)

    def _regression(self, covariates: Tensor) -> Logistic:
        return self._prior._regression(covariates)

    @property
    def _prior(self) -> StickCoefficients:
        return self.coefficients if isinstance(self.coefficients, StickCoefficients) else StickCoefficients()


class BoundLSBP(BoundCovariateModel):
    model: LSBP
    engines = ("tensor", "collapsed")

    def with_defaults(self) -> Any:
        coefficients = self.model._prior.checked_resolve(self.data.require_covariates(self.model.name))
        model = with_regressions(replace(self.model, coefficients=coefficients), self.data)
        return self.with_kernel(model.with_defaults(max_clusters=USUAL_CLUSTERS))

    def mixture_sampler(self, placement: Placement) -> "LsbpGibbs":
        prior, cell = self.weights_prior(placement.device)
        items = GroupedItems(self.model.kernel, self.data, placement, vector=cell)
        return LsbpGibbs(items, prior, self.model._regression(prior.covariates))

    def partitions(self) -> dict[str, Partition]:
        assert self.model.max_clusters is not None
        return {
            "observations": Partition(self.data.item_table(), self.model.max_clusters, "max_clusters", ordered=True)
        }


class LsbpGibbs(MixtureGibbs):
    """The LSBP's samplers. The sticks hold the clusters as they are, so a `Jump` draws them again with the labels."""

    def __init__(self, items: GroupedItems, prior: WeightsPrior, regression: Logistic) -> None:
        super().__init__(items, prior, redraws_weights=True)
        self.regression = regression

    def tensor_moves(self) -> list[Move]:
        return [*self._jumps(), *super().tensor_moves()]

    def collapsed_moves(self) -> list[Move]:
        return [*self._jumps(), *super().collapsed_moves()]

    def _jumps(self) -> list[Move]:
        """While the chains adapt, they come often on many rows too, where nothing else soon merges surplus clusters."""
        step, every, often = partial(self.jump, self.pooled()), self.items.every, SPLIT_MERGE_OFTEN
        return [
            Move(name, partial(step, kind), rarity * every, every_in_adaptation=rarity * often)
            for name, kind, rarity in (("jump", LONG_RUNS, 1), ("reversal", ANY_RUNS, REVERSAL_RARITY))
        ]

    def pooled(self) -> Table:
        """Rounded values are scattered within their steps, or a fit could close in on their ties."""
        rows = self.latent.rows(self.latent.start(1, Rng(0, device=self.rows.device)))
        return Table(rows, self.regression).pooled(self.items.data.require_covariates(LSBP.name).values)

    def jump(self, pooled: Table, kind: Kind, state: Any, rng: Rng, phase: Phase) -> Any:
        table, family = Table(self.rows_of(state), self.regression), self.items.family
        old = Point(family.draw(state.statistics, rng), state.stick_coefficients)
        jump = Jump(family, table, pooled, kind)
        new, log_weights, drawn, log_ratio = jump.propose(old, rng, is_exact=not phase.adapting)
        proposal = state._replace(**drawn._asdict(), **{STICKS: new.sticks, LOG_WEIGHTS: log_weights})
        return choose(rng.accept(log_ratio), proposal, state)
