"""Two dependent Dirichlet processes that are Dirichlet process mixtures (Quintana et al., 2022)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.data.grouped import GroupedData
from torchpart.data.stacked import COVARIATE
from torchpart.errors import InputError
from torchpart.kernels.family import Family
from torchpart.models.covariate.model import (
    BoundGivenCovariates,
    ConditionalPosterior,
    GivenCovariates,
    with_regressions,
)
from torchpart.models.grouped import blocked
from torchpart.models.grouped.dp import DP, BoundDP
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.models.summaries.base import log_densities
from torchpart.moves.sampler import Draws
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows


@dataclass(frozen=True, kw_only=True)
class LinearDDP(DP):
    """The linear dependent Dirichlet process (De Iorio et al., 2009): a `DP` mixture of regressions, with its keys.

    In a panel, the time is the covariate.

    Args:
        kernel: By default `Regression`, which can give a covariate a B-spline basis.

    Example:
        ```python
        tp.LinearDDP(kernel=tp.Regression(spline={"time": 3}))
        ```
    """

    name = "linear_ddp"


class BoundLinearDDP(BoundDP):
    model: LinearDDP
    time_as = COVARIATE
    needs_covariates = True
    takes = frozenset({"unit", "covariates"})
    demo: ClassVar[dict[str, Any]] = BoundGivenCovariates.demo

    def with_defaults(self) -> Any:
        self.data.require_covariates(self.model.name)
        model = BoundDP.with_defaults(self.with_model(with_regressions(self.model, self.data)))
        if not model.kernel.reads_role("covariates"):
            raise InputError(
                f"{model.name} needs the regression kernel, or a mixed one with it as a part, not {model.kernel.name}."
            )
        return model


@dataclass(frozen=True, kw_only=True)
class WeightedDDP(GivenCovariates, DP):
    """The weighted dependent Dirichlet process (Müller, Erkanli and West, 1996), with the keys of `DP`.

    It is a `DP` mixture of the values and the covariates together. Its densities, predictions and criteria are of the
    values given the covariates. In a panel, the time is the covariate.

    Args:
        kernel: Of the values and then the covariates.

    Example:
        ```python
        tp.WeightedDDP(concentration=1)
        ```
    """

    name = "weighted_ddp"


class BoundWeightedDDP(BoundGivenCovariates, BoundDP):
    model: WeightedDDP
    rounded_values = "as they stand"

    def modelled(self) -> GroupedData:
        return self.data.with_covariates_as_values

    def with_defaults(self) -> Any:
        self.data.require_covariates(self.model.name)
        if self.model.kernel.reads_role("covariates"):
            raise InputError(
                f"{self.model.name} models the covariates as values. For the regression kernel, use linear_ddp."
            )
        try:
            return super().with_defaults()
        except InputError as error:
            advice = "the kernel is for the covariates too; a mixed one can give them a part of their own."
            raise InputError(f"{error} In {self.model.name} {advice}") from None

    def encode(self, index: int, frame: pd.DataFrame) -> Tensor:
        values, given = self.data.variables.encode(frame, may_be_missing=True), self.data.variables.given
        assert given is not None
        return super().encode(index, given.completed(frame, values))

    def mixture_sampler(self, placement: Placement) -> blocked.MixtureGibbs:
        items = GroupedItems(self.model.kernel, self.modelled(), placement)
        family = self.exact_family(placement.device)
        inputs = self.model.kernel.inputs_of(items.data.variables)
        is_value = self.is_value().to(placement.device)
        has_none = self.data.variables.values.isnan().all(1)
        whole = Rows(items.rows.values, self.data.group, family.features, placement).lacking(family, inputs)
        has_none = has_none.to(placement.device)
        covariates = family.blanked(items.rows.values.masked_fill(is_value, torch.nan))
        given = Rows(covariates, self.data.group, family.features, placement)

        def log_likelihoods(atoms: Tensor, log_weights: Tensor) -> Tensor:
            of_covariates = passes.log_densities(given, family.without(atoms, is_value), log_weights)
            return (passes.log_densities(whole, atoms, log_weights) - of_covariates).masked_fill(has_none, 0)

        return blocked.MixtureGibbs(items, self.model, self.redraws_weights, log_likelihoods)

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> ConditionalPosterior:
        joint = blocked.posterior(self.mixture_sampler(CPU), some, every, rng)
        family = self.exact_family(CPU.device)
        log_weights = joint.weights.double().log()
        is_value = self.is_value()

        def logits(points: Tensor) -> Tensor:
            of_covariates = log_weights + log_densities(family, joint.atoms, points.masked_fill(is_value, torch.nan))
            return log_weights + log_densities(family, joint.atoms, points) - of_covariates.logsumexp(2, keepdim=True)

        return ConditionalPosterior(joint, logits, family)

    def exact_family(self, device: torch.device) -> Family:
        """For densities at the covariates as they stand."""
        joint = replace(self.modelled().variables, exact=())
        return self.model.kernel.without_rounding(joint)[0].checked_family(joint, device)

    def is_value(self) -> Tensor:
        """For each of the kernel's inputs."""
        inputs = self.model.kernel.inputs_of(self.modelled().variables)
        return torch.arange(inputs.shape[1]) < len(self.data.variables.names)
