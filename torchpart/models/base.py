"""What a model provides, so that the runners and the results need not know it by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from torchpart.collapsed.rows.engine import Outcome
from torchpart.collapsed.urns.base import Urn
from torchpart.data.base import Data, Roles
from torchpart.data.grouped import GroupedData
from torchpart.data.panel import PanelData
from torchpart.data.stacked import StackedPanel
from torchpart.data.variables import Variables
from torchpart.errors import InputError, listing
from torchpart.kernels.base import GIVEN_ROLES, Kernel
from torchpart.kernels.gaussian import Gaussian
from torchpart.kernels.misfits import misfit_notes
from torchpart.kernels.mixed import default_kernel, kernel_setting
from torchpart.kernels.precision import needs_float64
from torchpart.models.grouped import blocked
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.posterior import TABLES
from torchpart.models.optimizers import Shard, Stochastic, Tables, Variational
from torchpart.models.summaries.base import Approximation, Partition, Posterior
from torchpart.moves.sampler import Draws, Move, Sampler
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.priors.components import MAX_COMPONENTS
from torchpart.priors.laws import Ties
from torchpart.settings import Named, integer, setting

component_count = integer(1, MAX_COMPONENTS)
DEFAULT_KERNEL = Gaussian()
vars(DEFAULT_KERNEL)["_is_default"] = True  # which its copies keep
MOST_COLLAPSED_FEATURES = 2**24
"""In all the rows. The collapsed engine holds them all at once, so beyond this `auto` takes the tensor engine."""
MOST_COLLAPSED_LABELS = 10_000
"""Beyond this the tensor engine mostly mixes better in a short run; see scripts/benchmarks/engines.py."""
_ADVICE_ON_ROLE = {
    "covariates": " with this kernel. Leave it out, or choose the regression kernel",
    "exposure": " with this kernel. Leave it out, or choose the poisson or the negative_binomial kernel",
}
PRESSING_SHARE = 0.01
"""A random number of components presses on its truncation if it reaches it in more than this share of the draws."""


@dataclass(frozen=True, kw_only=True)
class Model(Named):
    """The base of every model: a kernel, and the settings of a prior on partitions.

    A subclass of your own is a mixture for `GroupedData`, whose groups share their atoms and have a weight vector each.
    Mark it with `register`, give it fields, and define the prior of the weights in `draw_weights` and
    `update_weights`. It then has a blocked Gibbs sampler on the tensor engine, and all the usual results. A field
    called `max_clusters` is taken for a truncation, and the fit warns if that fills up. To mix faster, define
    `log_label_prior` or `reorder_atoms` too.

    A subclass of a built-in model keeps that model's samplers, and may change its defaults and its name.

    Attributes:
        name: What a config calls it.
        kernel: A `Kernel`, its name or its table. The default is `Gaussian`, or on a wide table a cheaper one;
            for text `Categorical`, and for numbers and text `Mixed`.
    """

    # The underscored members are for the runners, and take the model that `_resolve` returns. Their defaults are those
    # of a user's mixture, and the built-in models override them.
    _section = "model"
    _data_type: ClassVar[type[Data]] = GroupedData
    _methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    """The default comes first."""
    _engines: ClassVar[tuple[str, ...]] = ("tensor",)
    """Those that it has a sampler for."""
    _growing_limit: ClassVar[str | None] = None
    """The key of a truncation that its samplers can raise as they run. Any other is raised by starting again."""
    _has_groups: ClassVar[bool] = True
    """If not, a new row without a group is of the one that was fitted."""
    _time_as: ClassVar[str | None] = None
    """For a model of rows that also takes a panel: what the time becomes, as in `data/stacked.py`."""
    _needs_covariates: ClassVar[bool] = False
    _is_lean: ClassVar[bool] = False
    """Whether its draws keep the state of `draw_weights` but for the weights, which results then work out again."""
    _anneals: ClassVar[bool] = False
    """Whether its adaptation melts a start's clusters, so that scouts would be wasted."""
    _demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "rows_per_group": 50}
    """The `[data.simulate]` table of `torchpart demo`."""
    _demo_settings: ClassVar[tuple[str, ...]] = ("inference.warmup=500",)
    """The keys that the demo sets."""
    _result_files: ClassVar[tuple[str, ...]] = ("observations", *TABLES)
    """The names of its partitions and tables, each of which is saved as a CSV file."""

    _usual_sizes: ClassVar[tuple[int, ...]] = (50, 50)
    """Of the groups that the prior is shown for, where there are no data."""
    _point: ClassVar[str] = "a row, or a unit's rows in a group"
    """What WAIC, LOO and LPML leave out."""
    _draws_rounded_values: ClassVar[bool] = True
    """Whether its samplers draw them within their steps. If not, they take the mean log density over each step."""
    _takes: ClassVar[frozenset[str]] = frozenset({"unit"})
    """Which of unit, covariates and coordinates it can deal with, whatever its kernel."""

    kernel: Kernel = setting(kernel_setting, DEFAULT_KERNEL)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls._extends_a_built_in():
            fault = "the built-in model that it extends would never call, or not in every engine."
            cls._refuse_unused(("draw_weights", "update_weights"), f"{fault} For a prior of your own, subclass Model.")

    def draw_weights(self, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]:
        """Draw the weights, and anything that they depend on, from the prior.

        Args:
            chains: How many independent draws to make.
            groups: The number of groups.
            rng: The source of every random number. Any other tensor must be made on `rng.device`, in float64.

        Returns:
            The state. Its entry `"log_weights"` is `[chain, group, atom]`, normalised over the atoms. Any other entry
                is `[chain, ...]`; those that are just `[chain]` are traced, diagnosed and listed as hyperparameters.
                One called `"held_atoms"`, `[chain, atom]`, marks atoms that no item may join or leave in the next draw.
        """
        raise self._lacks("draw_weights")

    def update_weights(self, state: Mapping[str, Tensor], counts: Tensor, rng: Rng) -> dict[str, Tensor]:
        """One step of a Markov chain that keeps the state's posterior given the labels, for all chains at once.

        Args:
            state: As from `draw_weights`. Its tensors must not be changed in place.
            counts: `[chain, group, atom]`, in float64: how many of each group's items have each atom.
            rng: The source of every random number.

        Returns:
            The new state, with the same entries.
        """
        raise self._lacks("update_weights")

    def log_label_prior(self, state: Mapping[str, Tensor], counts: Tensor) -> Tensor | None:
        """Optional: the labels' prior with the weights integrated out, which gives the sampler a split-merge move.

        `update_weights` follows that move, and must then draw the weights without regard to their last values.

        Args:
            state: As from `draw_weights`.
            counts: As for `update_weights`.

        Returns:
            `[chain]`: the log probability of one sequence of labels with these counts, given the rest of the state.
                Terms that do not depend on the labels may be left out.
        """
        return None

    def reorder_atoms(self, state: Mapping[str, Tensor], counts: Tensor, rng: Rng) -> blocked.Reordered | None:
        """Optional: a Metropolis-Hastings move that lets atoms change places, for a prior in which their order matters.

        Args:
            state: As from `draw_weights`.
            counts: As for `update_weights`.
            rng: The source of every random number.

        Returns:
            The new state; and `[chain, atom]`, the old index of the atom that is now in each place.
        """
        return None

    def moves(self, sampler: Sampler[Any]) -> list[Move]:
        """The moves of a sweep, in order. A subclass of any model may add one, or leave one out.

        Args:
            sampler: Its `engine` is `"tensor"` or `"collapsed"`, and each has its own list.
        """
        return sampler.collapsed_moves() if sampler.engine == "collapsed" else sampler.tensor_moves()

    def _urn(self, state: Mapping[str, Tensor]) -> Urn:
        """For the collapsed engine, given a state from `draw_weights`."""
        raise NotImplementedError

    def _drawn_by_urn(self, moved: Outcome) -> dict[str, Tensor] | None:
        """The next state, if the urn draws all of it. If not, `update_weights` does."""
        return None

    @classmethod
    def _has_built_in_sampler(cls) -> bool:
        """Every built-in model has both engines. Any other is a user's mixture, which has only the tensor one."""
        return "collapsed" in cls._engines

    @classmethod
    def _extends_a_built_in(cls) -> bool:
        return cls._has_built_in_sampler() and not cls.__module__.startswith("torchpart.")

    @classmethod
    def _refuse_unused(cls, methods: Iterable[str], reason: str) -> None:
        if unused := set(methods) & vars(cls).keys():
            raise InputError(f"{cls.__name__} defines {min(unused)}, which {reason}")

    def _lacks(self, method: str) -> InputError:
        if self._has_built_in_sampler():
            return InputError(f"{self.name} has samplers of its own, and no {method}.")
        base = next(kind for kind in type(self).__mro__ if method in vars(kind))
        return InputError(f"{type(self).__name__} must define {method}, as a subclass of {base.__name__}.")

    def _data_class(self, roles: Roles) -> type[Data]:
        """The kind of data that a table with these roles becomes."""
        return PanelData if self._time_as and roles.time else self._data_type

    def _taken(self, data: Any) -> Any:
        """The data as it fits them."""
        if self._time_as and isinstance(data, PanelData):
            if data._roles.coordinates:
                raise InputError(f"{self.name} cannot use data.coordinates. Leave it out, or choose a model that can.")
            return StackedPanel(data, self._time_as)
        if not isinstance(data, self._data_type):
            kinds = self._data_type._kind() + " or PanelData" * bool(self._time_as)
            raise InputError(f"{self.name} needs {kinds}, not {type(data).__name__}.")
        return data

    def _modelled(self, data: Any) -> Any:
        """The data whose values are those that the kernel models."""
        return data

    def _kernel_for(self, variables: Variables, kernel: Kernel | None = None) -> Kernel:
        """`kernel`, or the model's, resolved. One that was left out suits the table's columns."""
        kernel = kernel or self.kernel
        return (default_kernel(variables) if kernel._is_default else kernel)._resolve(variables)

    def _kernel_at(self, data: Any, index: int) -> Kernel:
        """That of one slice."""
        return self.kernel

    def _kernels(self, data: Any) -> list[tuple[Kernel, Variables]]:
        """Each kernel, with the columns that it models."""
        return [(self.kernel, self._modelled(data)._variables)]

    def _kernel_parts(self, data: Any) -> list[tuple[Kernel, Variables]]:
        """Likewise, but with each mixed kernel in its parts."""
        return [part for kernel, columns in self._kernels(data) for part in kernel._parts(columns)]

    def _reads(self, data: Any, role: str) -> bool:
        return any(kernel and kernel._reads(role) for kernel, _ in self._kernels(data))

    def _needs_float64(self, data: Any) -> bool:
        pairs = self._kernel_parts(data)
        return any(
            needs_float64(kernel._family(columns, CPU.device), kernel._inputs(columns)) for kernel, columns in pairs
        )

    def _likelihood(self, data: Any, is_variational: bool) -> str:
        """What a point's likelihood is, in words. Criteria can be compared only where these are the same."""
        way = "drawn within" if self._draws_rounded_values and not is_variational else "averaged over"
        kinds = set()
        for kernel, variables in self._kernel_parts(data):
            rounded = int(kernel._unrounded(variables)[1].count_nonzero())
            exact = "a probability" if kernel.discrete else "a density of exact values"
            kinds.add(f"a density of rounded values, {way} their steps" if rounded else exact)
        return " and ".join(sorted(kinds))

    def _notes(self, data: Any) -> list[str]:
        """On what a fit assumes."""
        kernels = self._kernel_parts(data)
        notes = [note for kernel, columns in kernels for note in kernel._notes(columns)]
        notes += [note for kernel, columns in kernels if not kernel.discrete for note in misfit_notes(columns)]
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
        family = self.kernel._family(self._modelled(data)._variables, CPU.device)
        return family.features(family._blank[None]).shape[1]

    def _cells_in_an_operation(self, data: Any) -> int:
        """About how many numbers the tensor engine's usual operation has, for one chain: a slice's items by slots."""
        return max(len(partition.items) * partition.limit for partition in self._partitions(data).values())

    def _suits_collapsed(self, data: Any) -> bool:
        """Whether `auto` takes the collapsed engine on a CPU."""
        labels = max(partition.labels for partition in self._partitions(data).values())
        return labels <= min(MOST_COLLAPSED_LABELS, MOST_COLLAPSED_FEATURES // self._width(data))

    def _category_columns(self, roles: Roles) -> list[str]:
        """The columns of a file that are to be read as categories."""
        return self.kernel._category_columns(roles.values or []) if self.kernel else []

    def _admit(self, data: Data) -> None:
        for role in ("unit", "coordinates", *GIVEN_ROLES):
            if getattr(data._roles, role) is not None and role not in self._takes and not self._reads(data, role):
                advice = _ADVICE_ON_ROLE.get(role, ". Leave it out, or choose a model that can")
                raise InputError(f"{self.name} cannot use data.{role}{advice}.")

    def _resolve(self, data: Any) -> Self:
        """Check that the data suit the model, and fill in every setting that was left out."""
        if hasattr(self, "max_clusters"):
            component_count("model.max_clusters", self.max_clusters)
        return replace(self, kernel=self._kernel_for(self._modelled(data)._variables))

    def _partitions(self, data: Any) -> dict[str, Partition]:
        key = "max_clusters" if getattr(self, "max_clusters", None) else None
        prior, vector = self._weights_prior(data)
        return {"observations": Partition(data._item_table(), blocked.atom_count(prior, int(vector.max()) + 1), key)}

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

    def _approximation(
        self, data: Any, factors: Mapping[str, Tensor], device: torch.device = CPU.device
    ) -> Approximation:
        """On another `device` than the CPU, only its `probabilities` and `with_factors` may be used."""
        raise NotImplementedError

    def _sampler(self, data: Any, engine: str, placement: Placement) -> Sampler[Any]:
        sampler = self._new_sampler(data, placement)
        sampler.engine = engine
        sampler.moves = self.moves(sampler)
        if not isinstance(sampler.moves, list) or not all(isinstance(move, Move) for move in sampler.moves):
            raise InputError(f"{type(self).__name__}.moves must return a list of Move, not {sampler.moves!r}.")
        return sampler

    def _new_sampler(self, data: Any, placement: Placement) -> Sampler[Any]:
        return self._mixture_sampler(data, placement)

    def _mixture_sampler(self, data: Any, placement: Placement) -> blocked.MixtureGibbs:
        prior, vector = self._weights_prior(data, placement.device)
        return blocked.MixtureGibbs(
            GroupedItems(self.kernel, self._modelled(data), placement, vector=vector), prior, self._is_lean
        )

    def _weights_prior(self, data: Any, device: torch.device = CPU.device) -> tuple[blocked.WeightsPrior, Tensor]:
        """With each row's vector of weights."""
        return self, data._group

    def _posterior(self, data: Any, some: Draws, every: Draws, rng: Rng) -> Posterior:
        """`some` are evenly spaced draws, [draw, ...], which the matchings refer to; `every` is [chain, draw, ...]."""
        return blocked.posterior(self._mixture_sampler(data, CPU), some, every, rng)

    def _draw_prior(self, data: Any, draws: int, rng: Rng) -> dict[str, Tensor]:
        """Labels for each partition, [draw, item] or [draw, slice, item]."""
        prior, vector = self._weights_prior(data)
        return {"observations": blocked.draw_labels(prior, vector[data._first_rows()], draws, rng)}

    def _implications(self, data: Any, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        """Figures of the prior, for JSON. `sized` says that the number of units is the user's."""
        return {}

    def _density_ids(self, data: Any) -> pd.DataFrame:
        """One row for each density."""
        return data._group_table()

    def _encode(self, data: Any, index: int, frame: pd.DataFrame) -> Tensor:
        """What the kernel of one slice takes of some new rows."""
        variables = self._modelled(data)._variables if isinstance(data, GroupedData) else data._slice_variables[index]
        return self._kernel_at(data, index)._encode(variables, frame)

    def _grid(self, data: Any, grid: Any) -> tuple[Tensor, pd.DataFrame]:
        """The points at which densities are wanted, as a posterior takes them and as a table."""
        variables = data._variables
        self._check_points(data, values := variables.encode(grid))
        if variables.given is None or not any(self._reads(data, role) for role in GIVEN_ROLES):
            return values, variables.decode(values)
        given = variables.given.at(grid, len(values))
        points = torch.cat([values, variables.given.encode(given, values)], 1)
        points = self.kernel._inputs(variables, points) if isinstance(data, GroupedData) else points
        return points, pd.concat([variables.decode(values), given], axis=1)

    def _check_points(self, data: Any, points: Tensor) -> None:
        self.kernel._family(self._modelled(data)._variables, points.device).check(points)

    def _pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        """The truncations that bind in ways which the labels do not show, each with the words for how."""
        return {}

    def _cautions(self, data: Any, traces: Mapping[str, Tensor]) -> Iterable[str]:
        """Warnings about a sampled fit that only this model can give."""
        return ()


def tie_figures(ties: Ties) -> dict[str, Any]:
    found = {"correlation": ties.correlation, "tie_probability": ties.across}
    found["within_group_tie_probability"] = ties.within
    return found | ({} if ties.groups is None else {"group_tie_probability": ties.groups})
