"""The settings of the tRPM's own kernel, which is not conjugate. Its algebra is with that model."""

from dataclasses import dataclass
from typing import Self

import torch

from torchpart.data.variables import Variables, resolution, tally_values
from torchpart.errors import InputError
from torchpart.kernels.base import Kernel
from torchpart.kernels.family import Family
from torchpart.kernels.learnt_prior import LearntPrior
from torchpart.kernels.scaling import Scaling, bulk_moments, moments
from torchpart.settings import flag, number, positive, setting

LEAST_SD = 1e-3
"""Of a cluster by default, as a share of that of the bulk of the data."""
MOST_SD = 30
"""The latter counts as at most this many times that within a pilot's clusters."""


@dataclass(frozen=True, kw_only=True)
class HierarchicalNormal(Kernel):
    """Equation 9 of Page, Quintana and Dahl (2022), for one variable, in `TRPM` only. A cluster at time t has a uniform
    σ and μ ~ N(θ_t, τ_t²), and the θ_t vary about φ₀ with a standard deviation λ.

    Args:
        mean: Of the Gaussian prior of φ₀.
        mean_variance: Likewise.
        min_cluster_sd: The least σ.
        max_cluster_sd: The largest σ.
        max_between_sd: The largest τ_t, whose prior is uniform.
        max_time_sd: The largest λ, likewise.
        ar_atoms: Whether the θ_t are an AR(1) process.
        ar_observations: Whether unit i's value also depends, by η_i, on its last value.
        ar_scale: Of the Laplace prior on logit((η_i + 1) / 2).
        ar_origin: What is subtracted from that last value.

    Example:
        ```python
        tp.TRPM(kernel=tp.HierarchicalNormal(ar_observations=True))
        ```
    """

    name = "hierarchical_normal"
    mean: float | None = setting(number)
    mean_variance: float | None = setting(positive)
    min_cluster_sd: float | None = setting(positive)
    max_cluster_sd: float | None = setting(positive)
    max_between_sd: float | None = setting(positive)
    max_time_sd: float | None = setting(positive)
    ar_atoms: bool = setting(flag, False)
    ar_observations: bool = setting(flag, False)
    ar_scale: float = setting(positive, 1.0)
    ar_origin: float | None = setting(number)

    def resolve(self, variables: Variables) -> Self:
        self.require_numbers(variables)
        if len(variables.names) > 1:
            raise InputError(f"the {self.name} kernel takes one column of values. For more, use the gaussian kernel.")
        mean, variance = (float(moment) for moment in moments(variables))
        deviation = variance**0.5
        # Far values widen the priors of the means, which must reach them, but not those of the clusters' spreads.
        within = float(LearntPrior(variables).variances.sqrt())
        bulk = min(float(bulk_moments(variables)[1].sqrt()), MOST_SD * within)
        most = self.max_cluster_sd or max(bulk, 2 * (self.min_cluster_sd or 0))
        # Below half the data's resolution, it would pay to give each repeated value a cluster of its own.
        least = max(
            resolution(*tally_values(Scaling(variables, torch.device("cpu"))(variables.values))) / 2 * deviation,
            LEAST_SD * bulk,
        )
        resolved = self.with_defaults(
            mean=mean,
            mean_variance=variance,
            min_cluster_sd=min(least, most / 2),
            max_cluster_sd=most,
            max_between_sd=3 * deviation,
            max_time_sd=2 * deviation,
            ar_origin=mean if self.mean is None else 0.0,
        )
        if (self.min_cluster_sd or 0) >= most:
            raise InputError(f"model.kernel.min_cluster_sd must be less than max_cluster_sd ({most:g}).")
        return resolved

    def family(self, variables: Variables, device: torch.device) -> Family:
        raise InputError(f"the {self.name} kernel is for the trpm model only.")
