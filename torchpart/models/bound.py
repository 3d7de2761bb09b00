"""A model bound to its data."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from torchpart.data.base import Data, Roles
from torchpart.data.grouped import GroupedData
from torchpart.data.multiview import MultiViewData
from torchpart.data.new import NewRows, NewUnits, new_items, question_absent
from torchpart.data.panel import PanelData
from torchpart.data.stacked import StackedPanel
from torchpart.data.tables.reading import Reading
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing
from torchpart.kernels.base import GIVEN_ROLES, Kernel
from torchpart.kernels.family import needs_float64
from torchpart.kernels.misfits import misfit_notes
from torchpart.kernels.mixed import default_kernel
from torchpart.laws import Ties
from torchpart.models.base import Model, component_count
from torchpart.models.grouped import blocked
from torchpart.models.grouped.posterior import TABLES
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.models.optimizers import Shard, Stochastic, Tables, Variational
from torchpart.models.summaries.base import Approximation, Partition, Posterior
from torchpart.moves.sampler import Draws, Move, Sampler
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng

MOST_COLLAPSED_FEATURES = 2**24
"""In all the rows. The collapsed engine holds them all at once, so beyond this `auto` takes the tensor engine."""
MOST_COLLAPSED_LABELS = 10_000
"""Beyond this the better engine depends on the table, and the tensor one ends sooner where neither converges. See
scripts/benchmarks/engines.py."""
AVERAGED = "averaged over their steps"
"""Of rounded values, where a likelihood is their mean log density."""

_ADVICE_ON_ROLE = {
    "covariates": " with this kernel. Leave it out, or choose the regression kernel",
    "exposure": " with this kernel. Leave it out, or choose the poisson or the negative_binomial kernel",
}


class Bound:
    """A model with its data: all that the runners and the results ask of it. `bind` makes one.

    A subclass serves the class that it gives as the type of its `model`, and that class's subclasses. The defaults here
    are those of a user's mixture. But for `with_defaults`, the methods need a model whose defaults have been filled in.
    """

    model: Model
    data: Any
    data_type: ClassVar[type[Data]] = GroupedData
    methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    """The default comes first."""
    engines: ClassVar[tuple[str, ...]] = ("tensor",)
    """Those that it has a sampler for."""
    growing_limit: ClassVar[str | None] = None
    """The key of a truncation that its samplers can raise as they run. Any other is raised by starting again."""
    has_groups: ClassVar[bool] = True
    """If not, a new row without a group is of the one that was fitted."""
    time_as: ClassVar[str | None] = None
    """For a model of rows that also takes a panel: what the time becomes, as in `data/stacked.py`."""
    needs_covariates: ClassVar[bool] = False
    redraws_weights: ClassVar[bool] = False
    """Whether its draws keep the state of `draw_weights` but for the weights, which results then work out again."""
    seats_items: ClassVar[bool] = False
    """Whether its urn can seat items one by one, and draws its own hyperparameters, so that modes can be weighed."""
    anneals: ClassVar[bool] = False
    """Whether its adaptation melts a start's clusters, so that scouts would be wasted."""
    demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "rows_per_group": 50}
    """The `[data.simulate]` table of `torchpart demo`."""
    demo_settings: ClassVar[tuple[str, ...]] = ("inference.warmup=500",)
    """The keys that the demo sets."""
    result_files: ClassVar[tuple[str, ...]] = ("observations", *TABLES)
    """The names of its partitions and tables, each of which is saved as a CSV file."""
    usual_sizes: ClassVar[tuple[int, ...]] = (50, 50)
    """Of the groups that the prior is shown for, where there are no data."""
    point: ClassVar[str] = "a row, or a unit's rows in a group"
    """What WAIC, LOO and LPML leave out."""
    rounded_values: ClassVar[str] = "drawn within their steps"
    """How its samplers take them, in words."""
    takes: ClassVar[frozenset[str]] = frozenset({"unit"})
    """Which of unit, covariates and coordinates it can deal with, whatever its kernel."""

    def __init_subclass__(cls) -> None:
        _BOUND_TYPES[inspect.get_annotations(cls)["model"]] = cls

    def __init__(self, model: Model, data: Any) -> None:
        self.model = model
        self.data = self._taken(data)

    @classmethod
    def data_class(cls, roles: Roles) -> type[Data]:
        """The kind of data that a table with these roles becomes."""
        return PanelData if cls.time_as and roles.time else cls.data_type

    def resolved(self) -> Self:
        """With every setting filled in."""
        return self.with_model(self.with_defaults())

    def with_model(self, model: Model) -> Self:
        return type(self)(model, self.data)

    def with_settings(self, **settings: Any) -> Self:
        return self.with_model(replace(self.model, **settings))

    def with_kernel(self, model: Model) -> Any:
        """The `model`, with its kernel's defaults filled in."""
        return replace(model, kernel=self.kernel_for(self.modelled().variables, model.kernel))

    def _taken(self, data: Any) -> Any:
        """The data as it fits them."""
        if self.time_as and isinstance(data, PanelData):
            if data.roles.coordinates:
                raise InputError(
                    f"{self.model.name} cannot use data.coordinates. Leave it out, or choose a model that can."
                )
            return StackedPanel(data, self.time_as)
        if not isinstance(data, self.data_type):
            taken = (self.data_type, PanelData) if self.time_as else self.data_type
            kinds = [kind.__name__ for kind in (GroupedData, MultiViewData, PanelData) if issubclass(kind, taken)]
            raise InputError(f"{self.model.name} needs {' or '.join(kinds)}, not {type(data).__name__}.")
        return data

    def modelled(self) -> Any:
        """The data whose values are those that the kernel models."""
        return self.data

    def kernel_for(self, variables: Variables, kernel: Kernel | None = None) -> Kernel:
        """`kernel`, or the model's, resolved. One that was left out suits the table's columns."""
        kernel = kernel or self.model.kernel
        return (default_kernel(variables) if kernel.is_default else kernel).checked_resolve(variables)

    def kernel_at(self, index: int) -> Kernel:
        """That of one slice."""
        return self.model.kernel

    def kernels(self) -> list[tuple[Kernel, Variables]]:
        """Each kernel, with the columns that it models."""
        return [(self.model.kernel, self.modelled().variables)]

    def kernel_parts(self) -> list[tuple[Kernel, Variables]]:
        """Likewise, but with each mixed kernel in its parts."""
        return [part for kernel, columns in self.kernels() for part in kernel.parts_of(columns)]

    def coded_columns(self) -> list[str]:
        return [name for kernel, columns in self.kernels() for name in kernel.coded_columns(columns)]

    def reads(self, role: str) -> bool:
        return any(kernel and kernel.reads_role(role) for kernel, _ in self.kernels())

    def needs_float64(self) -> bool:
        pairs = self.kernel_parts()
        return any(needs_float64(kernel.checked_family(of, CPU.device), kernel.inputs_of(of)) for kernel, of in pairs)

    def likelihood(self, is_variational: bool) -> str:
        """What a point's likelihood is, in words. Criteria can be compared only where these are the same."""
        rounded = f"a density of rounded values, {AVERAGED if is_variational else self.rounded_values}"
        kinds = set()
        for kernel, variables in self.kernel_parts():
            if set(variables.names) & set(self.data.variables.names):  # a part may have only covariates
                exact = "a probability" if kernel.discrete else "a density of exact values"
                kinds.add(rounded if kernel.without_rounding(variables)[1].any() else exact)
        return " and ".join(sorted(kinds))

    def notes(self) -> list[str]:
        """On what a fit assumes."""
        kernels = self.kernel_parts()
        notes = [note for kernel, columns in kernels for note in kernel.notes_on(columns)]
        notes += [note for kernel, columns in kernels if not kernel.discrete for note in misfit_notes(columns)]
        overlooked = (name for kernel, columns in kernels for name in kernel.overlooked_rounding(columns))
        if names := list(dict.fromkeys(overlooked)):
            notes.append(
                f"The values of {listing(names)} look rounded, but are taken as exact, so equal values may form "
                f"clusters of their own. {self.advice_on_rounding()}"
            )
        return notes

    def advice_on_rounding(self) -> str:
        return "With a typed scale, set the kernel's resolution too: to the step, or to 0 if the values are exact."

    def width(self) -> int:
        """How many features a row has."""
        family = self.model.kernel.checked_family(self.modelled().variables, CPU.device)
        return family.features(family.blank_row[None]).shape[1]

    def labels(self) -> int:
        """How many a draw has, in all its partitions."""
        return sum(partition.labels for partition in self.partitions().values())

    def cells_in_an_operation(self) -> int:
        """About how many numbers the tensor engine's usual operation has, for one chain: its labels by slots."""
        return max(partition.labels * partition.limit for partition in self.partitions().values())

    def suits_collapsed(self) -> bool:
        """Whether `auto` takes the collapsed engine on a CPU."""
        labels = max(partition.labels for partition in self.partitions().values())
        return labels <= min(MOST_COLLAPSED_LABELS, MOST_COLLAPSED_FEATURES // self.width())

    def can_weigh_modes(self) -> bool:
        return self.seats_items and all(kernel.is_built_in for kernel, _ in self.kernels())

    @classmethod
    def category_columns(cls, model: Any, roles: Roles) -> list[str]:
        """The columns of a file that are to be read as categories."""
        return model.kernel.category_columns(roles.values or []) if model.kernel else []

    def admit(self) -> None:
        for role in ("unit", "coordinates", *GIVEN_ROLES):
            if getattr(self.data.roles, role) is not None and role not in self.takes and not self.reads(role):
                advice = _ADVICE_ON_ROLE.get(role, ". Leave it out, or choose a model that can")
                raise InputError(f"{self.model.name} cannot use data.{role}{advice}.")

    def with_defaults(self) -> Any:
        """Check that the data suit the model, and fill in every setting that was left out."""
        if hasattr(self.model, "max_clusters"):
            component_count("model.max_clusters", self.model.max_clusters)
        return self.with_kernel(self.model)

    def partitions(self) -> dict[str, Partition]:
        key = "max_clusters" if getattr(self.model, "max_clusters", None) else None
        prior, vector = self.weights_prior()
        return {
            "observations": Partition(self.data.item_table(), blocked.atom_count(prior, int(vector.max()) + 1), key)
        }

    def variational(self, family: str, placement: Placement, shard: Shard | None = None) -> Variational[Any]:
        raise NotImplementedError

    def on_a_sample(self, family: str, placement: Placement, rows: int, rng: Rng) -> Variational[Any] | None:
        """The same on about this many of the table's rows, if it has over twice as many."""
        return None

    def stochastic(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: Any
    ) -> Stochastic[Any]:
        """`key` seeds the minibatches, and `program` is from `program_type`."""
        raise NotImplementedError

    def program_type(self, program: Any, family: str | None) -> Any:
        """The class that has the model in Pyro with a guide of this family, and any changes in the user's `program`.

        Its `family` is the program's, if none is asked for.
        """
        raise NotImplementedError

    def program(self, factors: Mapping[str, Tensor], copies: int, rng: Rng, kind: Any) -> Any:
        """An instance of that class, with `copies` of these factors in its guide."""
        raise NotImplementedError

    def approximation(self, factors: Mapping[str, Tensor], device: torch.device = CPU.device) -> Approximation:
        """On another `device` than the CPU, only its `probabilities`, `chances` and `with_factors` may be used."""
        raise NotImplementedError

    def sampler(self, engine: str, placement: Placement) -> Sampler[Any]:
        sampler = self.new_sampler(placement)
        sampler.engine = engine
        sampler.moves = self.model.moves(sampler)
        if not isinstance(sampler.moves, list) or not all(isinstance(move, Move) for move in sampler.moves):
            raise InputError(f"{type(self.model).__name__}.moves must return a list of Move, not {sampler.moves!r}.")
        return sampler

    def new_sampler(self, placement: Placement) -> Sampler[Any]:
        return self.mixture_sampler(placement)

    def mixture_sampler(self, placement: Placement) -> blocked.MixtureGibbs:
        prior, vector = self.weights_prior(placement.device)
        items = GroupedItems(self.model.kernel, self.modelled(), placement, vector=vector)
        return blocked.MixtureGibbs(items, prior, self.redraws_weights)

    def weights_prior(self, device: torch.device = CPU.device) -> tuple[blocked.WeightsPrior, Tensor]:
        """With each row's vector of weights."""
        return self.model, self.data.group

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> Posterior:
        """`some` are evenly spaced draws, [draw, ...], which the matchings refer to; `every` is [chain, draw, ...]."""
        return blocked.posterior(self.mixture_sampler(CPU), some, every, rng)

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        """Labels for each partition, [draw, item] or [draw, slice, item]."""
        prior, vector = self.weights_prior()
        return {"observations": blocked.draw_labels(prior, vector[self.data.first_rows()], draws, rng)}

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        """Figures of the prior, for JSON. `sized` says that the number of units is the user's."""
        return {}

    def density_ids(self) -> pd.DataFrame:
        """One row for each density."""
        return self.data.group_table()

    def densities_of(self, columns: Collection[str]) -> list[int]:
        """Which of those are of any of these columns."""
        return list(range(len(self.density_ids())))

    def new_items(self, new: Any, reading: Reading | None = None, may_lack_columns: bool = False) -> NewRows | NewUnits:
        categories = [*self.category_columns(self.model, self.data.roles), *self.data.category_columns]
        reading = reading or Reading()
        items = new_items(self.data, new, categories, self.encode, self.has_groups, reading, may_lack_columns)
        if isinstance(items, NewRows):
            self.check_points(items.values)
        return items

    def encode(self, index: int, frame: pd.DataFrame) -> Tensor:
        """What the kernel of one slice takes of some new rows."""
        is_grouped = isinstance(self.data, GroupedData)
        variables = self.modelled().variables if is_grouped else self.data.slice_variables[index]
        return self.kernel_at(index).encode_rows(variables, frame)

    def grid(self, grid: Any) -> tuple[Tensor, pd.DataFrame]:
        """The points at which densities are wanted, as a posterior takes them and as a table."""
        variables = self.data.variables
        values, table = self.values_on(grid)
        self.check_points(values)
        if variables.given is None or not any(self.reads(role) for role in GIVEN_ROLES):
            return values, table
        given = variables.given.at(grid, len(values))
        points = torch.cat([values, variables.given.encode(given, values)], 1)
        points = self.model.kernel.inputs_of(variables, points) if isinstance(self.data, GroupedData) else points
        return points, pd.concat([table, given], axis=1)

    def values_on(self, grid: Any) -> tuple[Tensor, pd.DataFrame]:
        """[point, variable], with NaN in the columns that the grid lacks; and a table of those that it has."""
        variables = self.data.variables
        names = [name for name in variables.names if name in grid] if isinstance(grid, pd.DataFrame) else []
        if names:
            question_absent(variables.names, grid, self.data.as_given.roles)
        present = variables.subset(names or variables.names)
        points = present.encode(grid)
        values = points.new_full((len(points), len(variables.names)), torch.nan)
        values[:, [variables.names.index(name) for name in present.names]] = points
        return values, present.decode(points)

    def check_points(self, points: Tensor) -> None:
        self.model.kernel.checked_family(self.modelled().variables, points.device).check(points)

    def pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        """The truncations that bind in ways which the labels do not show, each with the words for how."""
        return {}

    def cautions(self, traces: Mapping[str, Tensor]) -> Iterable[str]:
        """Warnings about a sampled fit that only this model can give."""
        return ()


_BOUND_TYPES: dict[type, type[Bound]] = {Model: Bound}


def bound_type(model: Model | type[Model]) -> type[Bound]:
    """It also has what holds of a model whatever its data."""
    kinds = (model if isinstance(model, type) else type(model)).__mro__
    return next(_BOUND_TYPES[kind] for kind in kinds if kind in _BOUND_TYPES)


def bind(model: Model, data: Any) -> Bound:
    return bound_type(model)(model, data)


def tie_figures(ties: Ties) -> dict[str, Any]:
    found = {"correlation": ties.correlation, "tie_probability": ties.across}
    found["within_group_tie_probability"] = ties.within
    return found | ({} if ties.groups is None else {"group_tie_probability": ties.groups})
