"""The tRPM's settings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpart import laws
from torchpart.data.panel import PanelData
from torchpart.errors import InputError, listing
from torchpart.kernels.base import Kernel
from torchpart.kernels.hierarchical import HierarchicalNormal
from torchpart.kernels.mixed import kernel_setting
from torchpart.models.base import DEFAULT_KERNEL, MAX_COMPONENTS, Model, component_count
from torchpart.models.bound import AVERAGED, Bound
from torchpart.models.summaries.base import Partition
from torchpart.models.temporal.gibbs import ConjugateGibbs
from torchpart.models.temporal.normal import NormalLayers
from torchpart.models.temporal.normal_gibbs import NormalGibbs
from torchpart.models.temporal.posterior import TABLES, ConjugatePosterior, NormalPosterior, TemporalPosterior
from torchpart.moves.sampler import Draws
from torchpart.moves.views import Views
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.rand_index import rand_indices
from torchpart.ops.random import Rng
from torchpart.priors.draws import caron_urn
from torchpart.priors.temporal import Places, TemporalPrior
from torchpart.priors.weights import draw_probability
from torchpart.settings import Beta, Settings, fixed_positive, integer, one_of, positive, probability_or_beta, setting

MAX_TIMES = 1000
USUAL_ROOM, UNTRUNCATED = 3, 10
"""Standard deviations of the prior's number of clusters, for the default truncation and for draws from the prior."""
STUCK_ETA = 0.995
"""A unit whose mean |η| is above this has hardly any variance left."""


@dataclass(frozen=True, kw_only=True)
class Spatial(Settings):
    """At which `times` the units' coordinates shape the partition, and how strongly: ν₀ = `degrees_of_freedom`."""

    times: str = setting(one_of("every", "first", "none"), "every")
    degrees_of_freedom: float = setting(positive, 5.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degrees_of_freedom <= 1:
            raise InputError(f"degrees_of_freedom must be greater than 1, not {self.degrees_of_freedom:g}.")


def _kernel(key: str, value: Any) -> Kernel:
    """A table without a name is for the hierarchical kernel, unless it has keys that only the Gaussian one has."""
    only_gaussian = {"mean_precision", "degrees_of_freedom", "scale", "resolution"}
    if isinstance(value, Mapping) and not only_gaussian & value.keys():
        value = {"name": HierarchicalNormal.name, **value}
    return kernel_setting(key, value)


def _spatial(key: str, value: Any) -> Spatial:
    if isinstance(value, bool):
        value = "every" if value else "none"
    if isinstance(value, str):
        return Spatial(times=one_of("every", "first", "none")(key, value))
    return value if isinstance(value, Spatial) else Spatial.from_table(value, key)


@dataclass(frozen=True, kw_only=True)
class TRPM(Model):
    """The temporal random partition model (Page, Quintana and Dahl, 2022). From one time to the next some units stay
    put, and the others are seated again by a Chinese restaurant process.

    Args:
        kernel: By default `HierarchicalNormal` for one column of numbers, and otherwise `Gaussian`.
        concentration: M, of that process.
        persistence: α, the probability of staying: a number, or a `Beta` prior.
        persistence_per: Under a prior, α takes one value for the `"model"`, or for each `"time"` or `"unit"`.
        max_clusters: At each time.
        spatial: When coordinates count: `"every"` time, the `"first"`, `False`, or `{"times": ...,
            "degrees_of_freedom": ...}`.

    Example:
        ```python
        tp.TRPM(persistence=tp.Beta(2, 2), persistence_per="time")
        ```
    """

    name = "trpm"
    kernel: Kernel = setting(_kernel)
    concentration: float = setting(fixed_positive, 1.0)
    persistence: float | Beta = setting(probability_or_beta, Beta(1, 1))
    persistence_per: str = setting(one_of("model", "time", "unit"), "model")
    max_clusters: int | None = setting(component_count)
    spatial: Spatial | Mapping[str, Any] | str | bool | None = setting(_spatial)

    def draw_partitions(self, units: int, times: int, draws: int = 1, seed: int = 0) -> Tensor:
        """Labels [draw, time, unit] from the prior without coordinates. A unit that stays keeps its label."""
        units, times, draws = (integer(1)(*pair) for pair in (("units", units), ("times", times), ("draws", draws)))
        prior = self._prior(self.max_clusters or self._room(units, UNTRUNCATED))
        return prior.draw(draws, times, units, Rng(integer(0)("seed", seed)))

    def _prior(self, slots: int, places: Places | None = None) -> TemporalPrior:
        return TemporalPrior(slots, self.concentration, self.persistence, self.persistence_per, places)

    def _room(self, units: int, deviations: float) -> int:
        """The prior's number of clusters, this many standard deviations above its mean, and a few more."""
        expected = self.concentration * math.log1p(units / self.concentration) + 1
        return min(units, MAX_COMPONENTS, math.ceil(expected + deviations * expected**0.5 + 3))


class BoundTRPM(Bound):
    model: TRPM
    data: PanelData
    data_type = PanelData
    engines = ("tensor", "collapsed")
    growing_limit = "max_clusters"
    point = "a unit at one time, given its cluster"
    rounded_values = AVERAGED
    anneals = True
    takes = frozenset({"unit", "coordinates"})
    demo: ClassVar[dict[str, Any]] = {"name": "trpm_spatial"}
    result_files = ("units", *TABLES)

    def with_defaults(self) -> Any:
        if not 2 <= len(self.data.slices) <= MAX_TIMES:
            raise InputError(f"trpm needs from 2 to {MAX_TIMES:,} times, not {len(self.data.slices):,}.")
        single = len(self.data.variables.names) == 1 and not self.data.variables.levels
        model = self.model.with_defaults(
            kernel="hierarchical_normal" if single else DEFAULT_KERNEL,
            max_clusters=self.model._room(len(self.data), USUAL_ROOM),
            spatial=self.data.coordinates is not None,
        )
        has_a_map = self.data.coordinates is not None and self.data.coordinates.shape[1] == 2
        if self.with_model(model).spatial_times() and not has_a_map:
            raise InputError("model.spatial needs data.coordinates: two columns, such as easting and northing.")
        return self.with_kernel(model)

    def suits_collapsed(self) -> bool:
        return True

    def needs_float64(self) -> bool:
        """The hierarchical kernel takes differences before it squares them."""
        return not isinstance(self.model.kernel, HierarchicalNormal) and super().needs_float64()

    def spatial_times(self) -> Spatial | None:
        spatial = self.model.spatial
        return spatial if isinstance(spatial, Spatial) and spatial.times != "none" else None

    def partitions(self) -> dict[str, Partition]:
        assert self.model.max_clusters is not None
        key = "max_clusters" if self.model.max_clusters < len(self.data) else None
        return {"units": Partition(self.data.units, self.model.max_clusters, key, slices=self.data.slices)}

    def new_sampler(self, placement: Placement) -> ConjugateGibbs | NormalGibbs:
        assert self.model.max_clusters is not None
        places = None
        if (spatial := self.spatial_times()) and self.data.coordinates is not None:
            every = spatial.times == "every"
            places = Places(
                self.data.coordinates, spatial.degrees_of_freedom, every, self.model.concentration, placement.device
            )
        prior = self.model._prior(self.model.max_clusters, places)
        if isinstance(self.model.kernel, HierarchicalNormal):
            return NormalGibbs(self.data, prior, NormalLayers(self.model.kernel, self.data, placement.device))
        views = Views(self.data, [self.model.kernel] * len(self.data.slices), placement)
        return ConjugateGibbs(self.data, prior, views)

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> TemporalPosterior:
        sampler = self.new_sampler(CPU)
        if isinstance(sampler, NormalGibbs):
            return NormalPosterior(self.data, sampler, some, every, rng)
        return ConjugatePosterior(self.data, sampler, some, every, rng)

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        prior = self.model._prior(self.model._room(len(self.data), UNTRUNCATED))
        return {"units": prior.draw(draws, len(self.data.slices), len(self.data), rng)}

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        """The lagged indices are between the first time and the later ones."""
        mass, alpha, units = self.model.concentration, self.model.persistence, len(self.data) if sized else 2
        if isinstance(alpha, Beta) and self.model.persistence_per == "unit":
            alpha = alpha.a / (alpha.a + alpha.b)
        nothing = torch.zeros(draws, 1).double()
        draws = min(draws, max(20, 10**6 // self.labels()))
        persistence = draw_probability(alpha, nothing, nothing, rng)[:draws]
        urn = caron_urn(len(self.data), len(self.data.slices), mass, persistence, rng)
        found: dict[str, Any] = {"tie_probability": 1 / (1 + mass)}
        found["expected_rand"] = laws.trpm_expected_rand(mass, alpha, units)
        found |= {"expected_rand_units": units, "caron_expected_rand": laws.caron_expected_rand(mass, alpha)}
        for prefix, labels in (("", self.draw_prior(draws, rng)["units"]), ("caron_", urn)):
            for name, values in rand_indices(labels[:, :1], labels[:, 1:]).items():
                error = values.std(0) / draws**0.5
                found[f"{prefix}lagged_{name}"] = {"mean": values.mean(0).tolist(), "error": error.tolist()}
        return found

    def cautions(self, traces: Mapping[str, Tensor]) -> Iterator[str]:
        if "ar_observations" in traces and (stuck := traces["ar_observations"].abs().mean((0, 1)) > STUCK_ETA).any():
            yield (
                f"The autoregression is at its limit for {int(stuck.sum())} of the units "
                f"({listing(self.data.units.iloc[stuck.numpy(), 0].tolist())}), whose values hardly change, "
                "so their variance has collapsed. Leave them out, or turn off model.kernel.ar_observations."
            )

    def check_points(self, points: Tensor) -> None:
        if not isinstance(self.model.kernel, HierarchicalNormal):
            super().check_points(points)


def _exactly(value: float) -> Any:
    def check(key: str, given: Any) -> float:
        if given != value:
            raise InputError(f"{key} is {value:g} in this model. For another value, use trpm.")
        return value

    return setting(check, value)


@dataclass(frozen=True, kw_only=True)
class IndependentCRP(TRPM):
    """A Chinese restaurant process at each time by itself: the `TRPM` with a `persistence` of 0."""

    name = "independent_crp"
    persistence: float = _exactly(0.0)


@dataclass(frozen=True, kw_only=True)
class StaticCRP(TRPM):
    """One Chinese restaurant process for all times: the `TRPM` with a `persistence` of 1."""

    name = "static_crp"
    persistence: float = _exactly(1.0)


class BoundStaticCRP(BoundTRPM):
    model: StaticCRP
    demo: ClassVar[dict[str, Any]] = {"name": "trpm_1", "persistence": 1}
