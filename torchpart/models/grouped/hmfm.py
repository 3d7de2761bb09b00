"""The hierarchical mixture of finite mixtures of Colombi, Argiento, Camerlenghi and Paci: its settings and results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import betainc, pdtrc
from torch import Tensor

from torchpart import laws
from torchpart.data.grouped import GroupedData
from torchpart.data.variables import Design
from torchpart.errors import InputError
from torchpart.kernels.gaussian import Gaussian
from torchpart.kernels.learnt_prior import without_slopes
from torchpart.models.base import MAX_COMPONENTS, PRESSING_SHARE, Model, component_count
from torchpart.models.bound import Bound, tie_figures
from torchpart.models.grouped.hmfm_gibbs import Coefficients, GroupRegression, HmfmGibbs
from torchpart.models.grouped.posterior import TABLES, GroupedPosterior
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.models.summaries.base import Partition
from torchpart.models.summaries.tables import intervals, long_table
from torchpart.moves.sampler import Draws
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import LOG_ZERO, Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import Components, Finite, FiniteMixture, active_slots, components_setting, probabilities
from torchpart.settings import (
    BetaNegativeBinomial,
    Gamma,
    Settings,
    positive,
    positive_or_gamma,
    required,
    setting,
    table_of,
)

MOST_COLLAPSED_WITH_COVARIATES = 1000
"""On more items the shifts of the coefficients matter most. Both engines make as many in a sweep, and the
tensor engine's costs less."""
MOST_HEAVY_TAILED = 100
"""The default room under a beta negative binomial law, whose tail may be very long. It grows if M reaches it."""


@dataclass(frozen=True, kw_only=True)
class Hyperprior(Settings):
    """Section S4.1 of the paper: Λ's prior `mean` Λ₀ and `variance` V_Λ, and a guess γ₀ at the `concentration`."""

    mean: float = required(positive)
    variance: float = required(positive)
    concentration: float = required(positive)

    def _priors(self, groups: int) -> dict[str, Gamma]:
        shape = self.mean**2 / self.variance
        return {
            "component_rate": Gamma(shape, self.mean / self.variance),
            "concentration": Gamma(shape / groups, shape / groups / (self.concentration * self.mean)),
        }


@dataclass(frozen=True, kw_only=True)
class FiniteKeys(Model):
    """The settings of every model that is built on a mixture of finite mixtures."""

    component_rate: float | Gamma | None = setting(positive_or_gamma)
    concentration: float | Gamma | None = setting(positive_or_gamma)
    max_components: int | None = setting(component_count)


class BoundFinite(Bound):
    model: FiniteKeys

    def resolve_finite(self) -> Any:
        rate = self.model.component_rate or Gamma(5, 1)
        mean = rate.shape / rate.rate if isinstance(rate, Gamma) else rate
        model = self.model.with_defaults(component_rate=rate, max_components=_room(rate))
        return model.with_defaults(concentration=Gamma(1, 2 / mean))

    def prior(self) -> FiniteMixture:
        assert self.model.max_components and self.model.component_rate and self.model.concentration
        return FiniteMixture(self.model.max_components, self.model.component_rate, self.model.concentration)

    def pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        if (traces["components"] == self.prior().size).double().mean((0, 1)).max() <= PRESSING_SHARE:
            return {}
        return {
            "max_components": f"The number of components reaches model.max_components ({self.model.max_components})"
        }


@dataclass(frozen=True, kw_only=True)
class HMFM(FiniteKeys):
    """The hierarchical mixture of finite mixtures (Colombi et al.).

    Args:
        component_rate: Λ. There are M = 1 + Poisson(Λ) atoms. A number, or a `Gamma` prior.
        components: M, in place of that law: a fixed number, a list of the probabilities of 1, 2, ..., or a
            `BetaNegativeBinomial`. Λ is then 1.
        concentration: γ_j. Group j's weights are Dirichlet(γ_j). The rate of a `Gamma` prior is multiplied by Λ
            (equation 17).
        max_components: The largest M.
        hyperprior: `{"mean": Λ₀, "variance": V_Λ, "concentration": γ₀}`, to set both priors in the paper's way.
        coefficients: `{"mean": ..., "variance": ...}`, the Gaussian prior of each group's regression coefficients.

    Example:
        ```python
        tp.HMFM(hyperprior={"mean": 10, "variance": 2, "concentration": 0.01})
        ```
    """

    name = "hmfm"
    components: Components | None = setting(components_setting)
    hyperprior: Hyperprior | Mapping[str, float] | None = setting(table_of(Hyperprior))
    coefficients: Coefficients | Mapping[str, Any] | None = setting(table_of(Coefficients))


class BoundHMFM(BoundFinite):
    model: HMFM
    data: GroupedData
    methods = ("gibbs", "marginal")
    engines = ("tensor", "collapsed")
    seats_items = True
    takes = frozenset({"unit", "covariates"})
    demo: ClassVar[dict[str, Any]] = {"name": "hmfm_repeated"}
    demo_settings = (*Bound.demo_settings, "model.component_rate=2", "model.concentration=0.1")
    result_files = ("observations", *TABLES, "coefficients")

    def with_defaults(self) -> Any:
        model = self.model if self.model.components is None else self.resolve_components(self.model.components)
        if isinstance(self.model.hyperprior, Hyperprior):
            if self.model.component_rate is not None or self.model.concentration is not None:
                raise InputError("model.hyperprior sets component_rate and concentration, so leave those two out.")
            priors = self.model.hyperprior._priors(len(self.data.group_ids))
            model = replace(self.model, hyperprior=None).with_defaults(**priors)
        model = self.with_model(model).resolve_finite() if self.model.components is None else model
        if (design := self.design()) is None:
            if self.model.coefficients is not None and self.data.design is not None:
                raise InputError("model.coefficients is for the groups' regressions, so not for the regression kernel.")
            if self.model.coefficients is not None:
                raise InputError("model.coefficients needs data.covariates: the columns to regress the value on.")
            return self.with_kernel(model)
        if len(self.data.variables.names) > 1 or not (
            isinstance(self.model.kernel, Gaussian) and self.model.kernel.is_built_in
        ):
            raise InputError(
                "data.covariates needs one column of values and the gaussian kernel, or else the regression kernel."
            )
        design.check_rank(self.data.group)
        if self.model.kernel.resolution is not None:
            raise InputError("model.kernel.resolution cannot be used with data.covariates.")
        self.model.kernel.require_numbers(self.data.variables)
        kernel = self.model.kernel.checked_resolve(without_slopes(self.data.variables, design.values, self.data.group))
        model = replace(model, kernel=replace(kernel, resolution=None))
        prior = self.model.coefficients if isinstance(self.model.coefficients, Coefficients) else Coefficients()
        return replace(model, coefficients=prior.checked_resolve(self.data))

    def can_weigh_modes(self) -> bool:
        return super().can_weigh_modes() and self.design() is None

    def resolve_components(self, components: Components) -> Any:
        for key in ("component_rate", "hyperprior"):
            if getattr(self.model, key) is not None:
                raise InputError(f"model.components takes the place of the Poisson law, so leave model.{key} out.")
        chances = probabilities(components)
        model = self.model.with_defaults(concentration=Gamma(1, 2))
        if isinstance(components, BetaNegativeBinomial):
            return model.with_defaults(max_components=min(MOST_HEAVY_TAILED, _room_for(1 - chances.cumsum())))
        if (self.model.max_components or len(chances)) < len(chances):
            raise InputError(f"model.components allows {len(chances)}, so leave model.max_components out.")
        return replace(model, max_components=len(chances))

    @property
    def is_truncated(self) -> bool:
        return not isinstance(self.model.components, int | list)

    def prior(self, device: torch.device = CPU.device) -> FiniteMixture:
        if self.model.components is None:
            return super().prior()
        assert self.model.max_components and self.model.concentration
        chances = probabilities(self.model.components)[: self.model.max_components]
        law = torch.from_numpy(chances).log().clamp(min=LOG_ZERO)
        return FiniteMixture(self.model.max_components, 1.0, self.model.concentration, law.to(device))

    def pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        return super().pressed(traces) if self.is_truncated else {}

    def law_and_concentration(self) -> tuple[Any, float | Gamma]:
        """As the exact laws take them."""
        law = self.prior().rate if self.model.components is None else probabilities(self.model.components)
        return law, self.prior().concentration

    def design(self) -> Design | None:
        """That of the groups' own regressions."""
        return None if self.model.kernel.reads_role("covariates") else self.data.design

    def partitions(self) -> dict[str, Partition]:
        key = "max_components" if self.is_truncated else None
        return {"observations": Partition(self.data.item_table(), self.prior().size, key)}

    def advice_on_rounding(self) -> str:
        if self.design() is None:
            return super().advice_on_rounding()
        return "Rounding cannot be allowed for with covariates."

    def suits_collapsed(self) -> bool:
        is_small = self.design() is None or len(self.data.first_rows()) <= MOST_COLLAPSED_WITH_COVARIATES
        return is_small and super().suits_collapsed()

    def new_sampler(self, placement: Placement) -> HmfmGibbs:
        items, regression = GroupedItems(self.model.kernel, self.data, placement, design=self.design()), None
        if items.design is not None:
            assert isinstance(self.model.coefficients, Coefficients)
            regression = GroupRegression(items, self.model.coefficients)
        return HmfmGibbs(items, self.prior(placement.device), regression)

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> GroupedPosterior:
        sampler = self.new_sampler(CPU)
        prior = self.prior()
        traces = some.traces
        fixed = prior.start(len(traces["components"]), len(self.data.group_ids), rng)
        rate, gamma = traces.get("component_rate", fixed.rate), traces.get("concentration", fixed.concentration)
        named = {f"concentration[{group}]": gamma[:, at] for at, group in enumerate(self.data.group_ids)}

        def residuals(block: slice) -> Rows:
            assert sampler.regression is not None
            return sampler.regression.rows(traces["coefficients"][block] / sampler.regression.scaling.spread)

        def draw_weights(block: slice, counts: Tensor) -> tuple[Tensor, Tensor]:
            state = Finite(traces["components"][block].double(), rate[block], gamma[block])
            active = active_slots(state.components, counts, rng)
            new_shapes = prior.draw_new_concentration(state.rate, rng)[:, None] * active
            return prior.draw(state, counts, active, rng), new_shapes[:, None]

        traced = {"component_rate": rate, **named} if self.model.components is None else named
        rows_of = residuals if sampler.regression else None
        posterior = GroupedPosterior(sampler.items, some, every, prior.size, traced, draw_weights, rng, rows_of)
        if design := self.design():
            posterior.coefficients = traces["coefficients"]
            posterior.add_imputed_residuals(some.labels["observations"], rng)
            posterior.why_no_new_groups = "a new group has no coefficients"
            draws = every.traces["coefficients"].flatten(0, 1)
            covariates = {"covariate": design.names}
            posterior.more_tables["coefficients"] = long_table(
                [self.data.group_table(), covariates], **intervals(draws)
            )
        return posterior

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        return {"observations": self.prior().draw_prior(self.data.group[self.data.first_rows()].expand(draws, -1), rng)}

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        both = self.law_and_concentration()
        return tie_figures(laws.hmfm_ties(*both)) | {"coskewness": laws.hmfm_coskewness(*both, mass=0.25)}

    def cautions(self, traces: Mapping[str, Tensor]) -> Iterator[str]:
        if design := self.design():
            for name, varies in zip(design.names, design.varies(self.data.group).T, strict=True):
                if groups := [str(self.data.group_ids[group]) for group in np.flatnonzero(~varies)]:
                    yield (
                        f"The covariate {name!r} does not vary in {len(groups)} of the groups "
                        f"({', '.join(groups[:10])}), so their coefficients rest on the prior and on the clusters "
                        "that they share with other groups."
                    )


@dataclass(frozen=True, kw_only=True)
class MFM(HMFM):
    """The mixture of finite mixtures: an `HMFM` of one group. For independent ones, fit each group by itself.

    Example:
        ```python
        tp.MFM(component_rate=3)
        ```
    """

    name = "mfm"


class BoundMFM(BoundHMFM):
    model: MFM
    usual_sizes = (100,)
    has_groups = False
    demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "groups": 1, "rows_per_group": 200}
    demo_settings = Bound.demo_settings

    def with_defaults(self) -> Any:
        self.data.require_one_group("mfm", "use hmfm to let them share clusters")
        return super().with_defaults()

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        return {"tie_probability": laws.hmfm_ties(*self.law_and_concentration()).within}


def _room(rate: float | Gamma) -> int:
    counts = np.arange(MAX_COMPONENTS)
    tails = betainc(counts + 1, rate.shape, 1 / (1 + rate.rate)) if isinstance(rate, Gamma) else pdtrc(counts, rate)
    return _room_for(tails)


def _room_for(tails: np.ndarray) -> int:
    """A number of components that the prior passes once in 100,000, and at least 30. `tails` are P(M > 1), ..."""
    return int(np.clip(1 + (tails > 1e-5).sum(), 30, MAX_COMPONENTS))
