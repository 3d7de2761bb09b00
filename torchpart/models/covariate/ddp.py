"""Two dependent Dirichlet processes that are Dirichlet process mixtures (Quintana et al., 2022)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.data.grouped import GroupedData
from torchpart.data.stacked import COVARIATE
from torchpart.errors import InputError
from torchpart.kernels.family import Family
from torchpart.models.covariate.conditional import ConditionalPosterior, GivenCovariates, with_regressions
from torchpart.models.grouped import blocked
from torchpart.models.grouped.dp import DP
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.summaries.predict import log_densities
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
    _time_as = COVARIATE
    _needs_covariates = True
    _takes = frozenset({"unit", "covariates"})
    _demo: ClassVar[dict[str, Any]] = GivenCovariates._demo

    def _resolve(self, data: GroupedData) -> Self:
        data._require_covariates(self.name)
        model = DP._resolve(with_regressions(self, data), data)
        if not model.kernel._reads("covariates"):
            raise InputError(
                f"{self.name} needs the regression kernel, or a mixed one with it as a part, not {model.kernel.name}."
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

    def _modelled(self, data: GroupedData) -> GroupedData:
        return data._with_covariates_as_values

    def _resolve(self, data: GroupedData) -> Self:
        data._require_covariates(self.name)
        if self.kernel._reads("covariates"):
            raise InputError(f"{self.name} models the covariates as values. For the regression kernel, use linear_ddp.")
        try:
            return super()._resolve(data)
        except InputError as error:
            advice = (
                f"In {self.name} the kernel is for the covariates too; a mixed one can give them a part of their own."
            )
            raise InputError(f"{error} {advice}") from None

    def _encode(self, data: GroupedData, index: int, frame: pd.DataFrame) -> Tensor:
        values, given = data._variables.encode(frame, may_be_missing=True), data._variables.given
        assert given is not None
        return super()._encode(data, index, given.completed(frame, values))

    def _likelihood(self, data: GroupedData, is_variational: bool) -> str:
        kinds = set()
        for kernel, variables in self._kernel_parts(data):
            if set(variables.names) & set(data._variables.names):
                exact = "a probability" if kernel.discrete else "a density of exact values"
                kinds.add(
                    "a density of rounded values, as they stand" if kernel._unrounded(variables)[1].any() else exact
                )
        return " and ".join(sorted(kinds))

    def _mixture_sampler(self, data: GroupedData, placement: Placement) -> blocked.MixtureGibbs:
        items = GroupedItems(self.kernel, self._modelled(data), placement)
        family, inputs = self._exact_family(data, placement.device), self.kernel._inputs(items.data._variables)
        is_value, has_none = self._is_value(data).to(placement.device), data._variables.values.isnan().all(1)
        whole = Rows(items.rows.values, data._group, family.features, placement).lacking(family, inputs)
        has_none = has_none.to(placement.device)
        given = Rows(
            family._blanked(items.rows.values.masked_fill(is_value, torch.nan)), data._group, family.features, placement
        )

        def log_likelihoods(atoms: Tensor, log_weights: Tensor) -> Tensor:
            of_covariates = passes.log_densities(given, family.without(atoms, is_value), log_weights)
            return (passes.log_densities(whole, atoms, log_weights) - of_covariates).masked_fill(has_none, 0)

        return blocked.MixtureGibbs(items, self, self._is_lean, log_likelihoods)

    def _posterior(self, data: GroupedData, some: Draws, every: Draws, rng: Rng) -> ConditionalPosterior:
        joint = blocked.posterior(self._mixture_sampler(data, CPU), some, every, rng)
        family = self._exact_family(data, CPU.device)
        log_weights = joint.weights.double().log()
        is_value = self._is_value(data)

        def logits(points: Tensor) -> Tensor:
            of_covariates = log_weights + log_densities(family, joint.atoms, points.masked_fill(is_value, torch.nan))
            return log_weights + log_densities(family, joint.atoms, points) - of_covariates.logsumexp(2, keepdim=True)

        return ConditionalPosterior(joint, logits)

    def _exact_family(self, data: GroupedData, device: torch.device) -> Family:
        """For densities at the covariates as they stand."""
        joint = replace(self._modelled(data)._variables, exact=())
        return self.kernel._unrounded(joint)[0]._family(joint, device)

    def _is_value(self, data: GroupedData) -> Tensor:
        """For each of the kernel's inputs."""
        return torch.arange(self.kernel._inputs(self._modelled(data)._variables).shape[1]) < len(data._variables.names)
