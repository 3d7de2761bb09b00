"""What a model provides, so that the runners and the results need not know it by name."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Generic, NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.base import Data, Roles
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing
from torchpart.kernels import kernel_setting
from torchpart.kernels.base import Kernel
from torchpart.kernels.gaussian import DiagonalGaussian, Gaussian
from torchpart.kernels.precision import needs_float64
from torchpart.kernels.wide import MOST_NARROW
from torchpart.laws import Ties
from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.collapsed_views import PathsOutcome
from torchpart.models.climbs import Shard, Stochastic, Tables, Variational
from torchpart.models.matching import Matching
from torchpart.ops.batch import State, count_labels
from torchpart.ops.random import Rng
from torchpart.settings import Named, integer, setting

MAX_COMPONENTS = 1000
component_count = integer(1, MAX_COMPONENTS)
FULL = 0.9
"""A truncation binds once this share of its clusters is in use."""
DEFAULT_KERNEL = Gaussian()
MOST_COLLAPSED_FEATURES = 2**24
"""In all the rows. The collapsed engine holds them all at once, so beyond this `auto` takes the tensor engine."""
MOST_COLLAPSED_LABELS = 10_000
"""Beyond this the tensor engine mostly mixes better in a short run; see scripts/benchmark_engines.py."""


class Placement(NamedTuple):
    """Where a run computes, and the precision of its passes over the rows. Sums and parameters are always float64."""

    device: torch.device
    dtype: torch.dtype = torch.float64


CPU = Placement(torch.device("cpu"))


class Partition(NamedTuple):
    """One of the partitions that a model infers."""

    items: pd.DataFrame  # the user's ids, one row for each item
    limit: int  # how many clusters there is room for
    limit_key: str | None  # the setting that raises it; None if there is room for every partition
    ordered: bool = False  # whether the labels are places on a truncated stick, whose last should stay empty
    slices: pd.DataFrame | None = None  # where the items are partitioned several times: a column that names each slice
    copies: int = 1  # how many labels, `limit / copies` apart, each place on the stick has

    @property
    def labels(self) -> int:
        """In one draw."""
        return len(self.items) * (1 if self.slices is None else len(self.slices))


class Predicted(NamedTuple):
    """Some new items, as each draw sees them."""

    items: Tensor
    probabilities: Tensor  # [draw, item, slice, component]
    log_densities: Tensor  # [draw, item], or [draw, item, slice] where the slices are independent


class Approximation(ABC):
    """Reads results from the factors of a variational fit."""

    global_factors: tuple[str, ...]
    """The names of those that do not belong to the items, from which the others follow."""

    @abstractmethod
    def with_factors(self, factors: Mapping[str, Tensor]) -> "Approximation":
        """Another fit of the same model and data."""

    @abstractmethod
    def probabilities(self, partition: str) -> Iterator[tuple[Tensor, Tensor]]:
        """In blocks: the indices of some items, and their probabilities [item, component]."""

    @abstractmethod
    def similarity(self, partition: str, items: Tensor) -> Tensor:
        """[item, item]: the probability that two of these items share a component."""

    @abstractmethod
    def draw_labels(self, partitions: Sequence[str], draws: int, rng: Rng) -> dict[str, Tensor]:
        """Joint draws of these partitions' labels, [draw, item]."""

    @abstractmethod
    def tables(self, components: Mapping[str, Tensor], sizes: Mapping[str, Tensor]) -> dict[str, pd.DataFrame]:
        """Parameter tables, given each partition's reported clusters: their components and their sizes."""

    @abstractmethod
    def density(self, points: Tensor, groups: Sequence[int]) -> dict[str, Tensor]:
        """These groups' posterior predictive `density` [group, point], and its band from `lower` to `upper`."""

    @abstractmethod
    def predict(self, new: Any, partition: str) -> Iterator[Predicted]:
        """As one draw."""

    @abstractmethod
    def log_likelihoods(self, draws: int, rng: Rng) -> Tensor:
        """[draw, point], as from a sampler."""


class Phase(NamedTuple):
    """Where a sweep stands in its run."""

    sweep: int  # from 0, warm-up included, so that costly moves can take turns
    heat: float = 0.0  # falls from 1 to 0 over the sweeps of adaptation
    effort: Effort = Effort()  # of the collapsed engine; it is left open during adaptation

    @property
    def settling(self) -> bool:
        """Whether a move may be greedy, or adapt, or anneal, and need not be exact."""
        return self.heat > 0


class Draws(NamedTuple):
    """What is kept of some states. The leading axis is the chain or the draw."""

    labels: dict[str, Tensor]  # for each partition, [batch, item] or [batch, slice, item], in the table's order
    traces: dict[str, Tensor]  # [batch, ...]


class Sampler(ABC, Generic[State]):
    """A Markov chain on one model and data set. A state has no host-side parts, so it can be saved as it is."""

    state_type: type[State]
    chain_bytes: int
    """About how much working memory each chain takes."""
    compiled: bool = False
    """Whether its work on the rows is done in compiled loops, so that PyTorch needs no threads of its own."""
    starting_share: float = 1.0
    """Of the places on a stick, how many a start may fill."""
    first_look: float = 0.25
    """A truncation is not judged in this first share of the adaptation, while the starts' surplus clusters go."""
    period: int = 8
    """Once settling is over, sweeps this far apart make the same moves."""
    trace_axes: Mapping[str, Sequence[Any] | None] = MappingProxyType({})
    """For each trace that is an array, its entries' names; None if it depends on labelling, so has no diagnostics."""
    padding: Mapping[str, float] = MappingProxyType({})
    """Where a truncation grows in place: the fields and traces whose last axis is the slot, with a new slot's value."""

    @abstractmethod
    def start(self, chains: int, rng: Rng) -> State:
        """Dispersed starting points."""

    def start_at(self, labels: Mapping[str, Tensor], rng: Rng) -> State:
        """Chains with these labels, as in `Draws`. Only a model with variational methods needs it."""
        raise NotImplementedError

    @abstractmethod
    def sweep(self, state: State, rng: Rng, phase: Phase) -> State:
        """One sweep of every chain. It leaves `state` as it was."""

    @abstractmethod
    def observe(self, state: State) -> tuple[Draws, Tensor]:
        """What to keep, and the log likelihood [chain, point] of each point that WAIC and LPML may leave out."""

    def is_at_limit(self, state: State) -> Tensor:
        """Where a truncation grows in place: whether it binds now, [chain, slice]."""
        raise NotImplementedError


def is_nearly_full(labels: Tensor, slots: int) -> Tensor:
    return count_labels(labels, slots).count_nonzero(-1) >= FULL * slots


class Collapsed(Sampler[State]):
    """A model's sampler on the collapsed engine. It has the tensor sampler's state, so either can go on from the other.

    A sweep is the engine's passes. On grouped data, and where rows have gaps, the tensor sampler's draw of the labels
    given atoms follows.
    """

    starting_share = 0.6  # the engine makes no split or merge while a stick's last place is occupied

    @abstractmethod
    def collapsed_passes(self, state: State, rng: Rng, effort: Effort) -> Outcome | PathsOutcome:
        """The engine's call on the rows or the units."""


class Posterior(ABC):
    """Reads results from some draws. Atoms and weights are not stored, but drawn again given the labels."""

    predictions: tuple[str, ...] = ()
    """Those of its tables that are predictions, for which separate modes are weighted by stacking."""

    @abstractmethod
    def tables(self, matchings: Mapping[str, Matching]) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def densities(self, points: Tensor) -> Iterator[Tensor]:
        """For each group in turn, its density [draw, point] in each draw."""

    @abstractmethod
    def predict(self, new: Any, partition: str) -> Iterator[Predicted]:
        """`new` are `NewRows` or `NewUnits`."""


@dataclass(frozen=True, kw_only=True)
class Model(Named, ABC):
    """A model's hyperparameters. Its other members are for the runners, and take the model that `_resolve` returns."""

    _data_type: ClassVar[type[Data]]
    _methods: ClassVar[tuple[str, ...]]
    """The default comes first."""
    _engines: ClassVar[tuple[str, ...]] = ("tensor",)
    """Those that it has a sampler for."""
    _growing_limit: ClassVar[str | None] = None
    """The key of a truncation that its samplers can raise as they run. Any other is raised by starting again."""
    _has_groups: ClassVar[bool] = True
    """If not, a new row without a group is of the one that was fitted."""
    _anneals: ClassVar[bool] = False
    """Whether its adaptation melts a start's clusters, so that scouts would be wasted."""
    _demo: ClassVar[dict[str, Any]]
    """The `[data.simulate]` table of `torchpart demo`."""
    _demo_settings: ClassVar[tuple[str, ...]] = ("inference.warmup=500",)
    """The keys that the demo sets."""
    _result_files: ClassVar[tuple[str, ...]]
    """The names of its partitions and tables, each of which is saved as a CSV file."""

    _usual_sizes: ClassVar[tuple[int, ...]] = (50, 50)
    """Of the groups that the prior is shown for, where there are no data."""
    _point: ClassVar[str] = "a row, or a unit's rows in a group"
    """What WAIC, LOO and LPML leave out."""
    _draws_rounded_values: ClassVar[bool] = True
    """Whether its samplers draw them within their steps. If not, they take the mean log density over each step."""
    _takes: ClassVar[frozenset[str]] = frozenset()
    """Which of unit, covariates, coordinates and missing values it can deal with."""

    kernel: Kernel = setting(kernel_setting, DEFAULT_KERNEL)

    def _kernel_for(self, variables: Variables, kernel: Kernel | None = None) -> Kernel:
        """`kernel`, or the model's, resolved. One that was left out is diagonal for a wide table."""
        kernel = kernel or self.kernel
        is_wide = kernel is DEFAULT_KERNEL and len(variables.names) > MOST_NARROW
        return (DiagonalGaussian() if is_wide else kernel)._resolve(variables)

    def _kernel_at(self, data: Any, index: int) -> Kernel:
        """That of one slice."""
        return self.kernel

    def _kernels(self, data: Any) -> list[tuple[Kernel, Variables]]:
        """Each kernel, with the columns that it models."""
        return [(self.kernel, data._variables)]

    def _needs_float64(self, data: Any) -> bool:
        pairs = self._kernels(data)
        return any(needs_float64(kernel._family(columns, CPU.device), columns.values) for kernel, columns in pairs)

    def _likelihood(self, data: Any, is_variational: bool) -> str:
        """What a point's likelihood is, in words. Criteria can be compared only where these are the same."""
        way = "drawn within" if self._draws_rounded_values and not is_variational else "averaged over"
        kinds = set()
        for kernel, variables in self._kernels(data):
            rounded = int(kernel._unrounded(variables)[1].count_nonzero())
            exact = "a probability" if kernel._discrete else "a density of exact values"
            kinds.add(f"a density of rounded values, {way} their steps" if rounded else exact)
        return " and ".join(sorted(kinds))

    def _notes(self, data: Any) -> list[str]:
        """On what a fit assumes."""
        kernels = self._kernels(data)
        notes = [note for kernel, columns in kernels for note in kernel._notes(columns)]
        if names := list(dict.fromkeys(name for kernel, columns in kernels for name in kernel._overlooked(columns))):
            notes.append(
                f"The values of {listing(names)} look rounded, but are taken as exact, so equal values may form "
                f"clusters of their own. {self._advice_on_rounding(data)}"
            )
        return notes

    def _advice_on_rounding(self, data: Any) -> str:
        return "With a typed scale, set the kernel's resolution too: to the step, or to 0 if the values are exact."

    def _width(self, data: Data) -> int:
        """How many features a row has."""
        return self.kernel._family(data._variables, CPU.device).features(data._variables.values[:1]).shape[1]

    def _suits_collapsed(self, data: Any) -> bool:
        """Whether `auto` takes the collapsed engine on a CPU."""
        labels = max(partition.labels for partition in self._partitions(data).values())
        return labels <= min(MOST_COLLAPSED_LABELS, MOST_COLLAPSED_FEATURES // self._width(data))

    def _category_columns(self, roles: Roles) -> list[str]:
        """The columns of a file that are to be read as categories."""
        return (roles.values or []) if self.kernel and self.kernel._categorical else []

    def _admit(self, data: Data) -> None:
        for role in ("unit", "covariates", "coordinates"):
            if getattr(data._roles, role) is not None and role not in self._takes:
                raise InputError(f"{self.name} cannot use data.{role}. Leave it out, or choose a model that can.")
        if "missing values" not in self._takes:
            try:
                data._variables.require_complete(data._rows)
            except InputError as error:
                raise InputError(f"{data._source}: {error}" if data._source else str(error)) from None

    @abstractmethod
    def _resolve(self, data: Any) -> Self:
        """Check that the data suit the model, and fill in every setting that was left out."""

    @abstractmethod
    def _partitions(self, data: Any) -> dict[str, Partition]: ...

    def _variational(
        self, data: Any, family: str, placement: Placement, shard: Shard | None = None
    ) -> Variational[Any]:
        raise NotImplementedError

    def _on_a_sample(
        self, data: Any, family: str, placement: Placement, rows: int, rng: Rng
    ) -> Variational[Any] | None:
        """The same on about this many of the table's rows, if it has over twice as many."""
        return None

    def _stochastic(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: Any
    ) -> Stochastic[Any]:
        """`key` seeds the minibatches, and `program` is from `_program_type`."""
        raise NotImplementedError

    def _program_type(self, program: Any, family: str | None) -> Any:
        """The class that has the model in Pyro with a guide of this family, and any changes in the user's `program`.

        Its `family` is the program's, if none is asked for.
        """
        raise NotImplementedError

    def _program(self, data: Any, factors: Mapping[str, Tensor], copies: int, rng: Rng, kind: Any) -> Any:
        """An instance of that class, with `copies` of these factors in its guide."""
        raise NotImplementedError

    def _approximation(self, data: Any, factors: Mapping[str, Tensor]) -> Approximation:
        raise NotImplementedError

    def _sampler(self, data: Any, engine: str, placement: Placement) -> Sampler[Any]:
        raise NotImplementedError

    def _posterior(self, data: Any, some: Draws, every: Draws, rng: Rng) -> Posterior:
        """`some` are evenly spaced draws, [draw, ...], which the matchings refer to; `every` is [chain, draw, ...]."""
        raise NotImplementedError

    def _draw_prior(self, data: Any, draws: int, rng: Rng) -> dict[str, Tensor]:
        """Labels for each partition, [draw, item] or [draw, slice, item]."""
        raise NotImplementedError

    def _implications(self, data: Any, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        """Figures of the prior, for JSON. `sized` says that the number of units is the user's."""
        return {}

    def _density_ids(self, data: Any) -> pd.DataFrame:
        """One row for each density."""
        return data._group_table()

    def _check_points(self, data: Any, points: Tensor) -> None:
        self.kernel._family(data._variables, points.device).check(points)

    def _pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        """The truncations that bind in ways which the labels do not show, each with the words for how."""
        return {}

    def _cautions(self, data: Any, traces: Mapping[str, Tensor]) -> Iterable[str]:
        """Warnings about a sampled fit that only this model can give."""
        return ()


def of_ties(ties: Ties) -> dict[str, Any]:
    found = {
        "correlation": ties.correlation,
        "tie_probability": ties.across,
        "within_group_tie_probability": ties.within,
    }
    return found | ({} if ties.groups is None else {"group_tie_probability": ties.groups})
