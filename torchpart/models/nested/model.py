"""fiSAN, fSAN and CAM: one nested mixture under three choices of the priors on its two levels of weights."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.models.base import PRESSING_SHARE, Model, component_count, tie_figures
from torchpart.models.nested import subsets
from torchpart.models.nested.approximation import NestedApproximation
from torchpart.models.nested.cavi import MeanFieldCavi, NestedCavi, StructuredCavi
from torchpart.models.nested.gibbs import NestedGibbs
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.posterior import NestedPosterior
from torchpart.models.optimizers import MEAN_FIELD, STRUCTURED, Shard, Stochastic, Tables
from torchpart.models.summaries.base import Partition
from torchpart.moves.imputation import Latent, latent_values
from torchpart.moves.sampler import Draws, Sampler
from torchpart.ops.batch import by_first_appearance, concatenate
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors import laws
from torchpart.priors.dynamic import DynamicDirichlet
from torchpart.priors.weights import Dirichlet, Sticks, Weights
from torchpart.settings import BetaNegativeBinomial, Gamma, fixed_positive, positive_or_gamma, setting, table_of

_CAVI: dict[str, type[NestedCavi]] = {STRUCTURED: StructuredCavi, MEAN_FIELD: MeanFieldCavi}


@dataclass(frozen=True, kw_only=True)
class NestedKeys(Model, ABC):
    """What the nested models share. Other priors on the weights need only `_priors` and `_tie_probabilities`."""

    _takes: ClassVar[frozenset[str]] = frozenset()
    _engines: ClassVar[tuple[str, ...]] = ("tensor", "collapsed")
    _demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "rows_per_group": 200}
    _result_files = (
        "groups",
        "observations",
        "atoms",
        "weights",
        "group_weights",
        "hyperparameters",
        "placed_alike",
        "imputed",
    )
    _size_keys: ClassVar[tuple[str, str]]
    """The settings that hold the numbers of group clusters and of atoms."""
    _default_sizes: ClassVar[tuple[int, int]] = (20, 25)

    @abstractmethod
    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        """The priors on the groups' weights and on the atoms' weights."""

    def _weight_priors(self, device: torch.device = CPU.device, beyond: int = 1) -> tuple[Weights, Weights]:
        """`beyond` multiplies the sizes that are only truncations."""
        clusters, atoms = (getattr(self, key) * (beyond if key.startswith("max_") else 1) for key in self._size_keys)
        return self._priors(clusters, atoms, device)

    def _resolve(self, data: GroupedData) -> Self:
        data._require_groups(self.name)
        return replace(self._with_sizes(), kernel=self._kernel_for(data._variables))

    def _with_sizes(self) -> Self:
        return self._with_defaults(**dict(zip(self._size_keys, self._default_sizes, strict=True)))

    def _partitions(self, data: GroupedData) -> dict[str, Partition]:
        clusters_key, atoms_key = self._size_keys
        clusters, atoms = self._weight_priors()
        return {
            "groups": Partition(data._group_table(), clusters.size, clusters_key, clusters.ordered),
            "observations": Partition(data._row_table(), atoms.size, atoms_key, atoms.ordered),
        }

    def _mixture(
        self, data: GroupedData, placement: Placement, picked: Tensor | None = None, filled: bool = False
    ) -> NestedMixture:
        """Of the whole table, or of its `picked` rows. Unless they are `filled`, its rows sum their gaps out."""
        variables, group = data._variables, data._group
        family, values = self.kernel._family(variables, placement.device), self.kernel._inputs(variables)
        first_guess = self.kernel._filled_inputs(variables)
        if picked is not None:
            values, first_guess = values[picked], first_guess[picked]
            group = group[picked].unique(return_inverse=True)[1]
        rows = Rows(first_guess, group, family.features, placement)
        rows = rows if filled else rows.lacking(family, values)
        return NestedMixture(rows, family, *self._weight_priors(placement.device))

    def _sampled_mixture(self, data: GroupedData, placement: Placement) -> tuple[NestedMixture, Latent]:
        """The mixture of the whole values before rounding, and the means to draw them."""
        kernel, steps = self.kernel._unrounded(data._variables)
        mixture = replace(self, kernel=kernel)._mixture(data, placement, filled=True)
        values = kernel._inputs(data._variables), kernel._filled_inputs(data._variables)
        return mixture, latent_values(mixture.family, mixture.rows, *values, None, steps)

    def _new_sampler(self, data: GroupedData, placement: Placement) -> Sampler[Any]:
        return NestedGibbs(*self._sampled_mixture(data, placement))

    def _posterior(self, data: GroupedData, some: Draws, every: Draws, rng: Rng) -> NestedPosterior:
        return NestedPosterior(data, *self._sampled_mixture(data, CPU), some, rng)

    def _tie_probabilities(self) -> laws.Ties | None:
        """Where they have a closed form."""
        return None

    def _implications(self, data: GroupedData, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        return tie_figures(ties) if (ties := self._tie_probabilities()) else {}

    def _draw_prior(self, data: GroupedData, draws: int, rng: Rng) -> dict[str, Tensor]:
        """A random number of components is cut off only far beyond the model's own truncation."""
        groups = torch.zeros(draws, len(data._group_ids), dtype=torch.int64)
        of_groups, of_atoms = self._weight_priors(beyond=8)
        clusters = by_first_appearance(of_groups.draw_labels(groups, rng))
        return {"groups": clusters, "observations": of_atoms.draw_labels(clusters[:, data._group], rng)}


@dataclass(frozen=True, kw_only=True)
class VariationalKeys(NestedKeys):
    """Those whose priors on the weights are `WeightPrior`s, and so have variational methods."""

    _methods = ("cavi", "gibbs", "svi")

    def _variational(
        self, data: GroupedData, family: str, placement: Placement, shard: Shard | None = None
    ) -> NestedCavi:
        for kernel, variables in self.kernel._parts(data._variables):
            kernel._check_expected_gaps(variables)
        if shard is None:
            return _CAVI[family](self._mixture(data, placement))
        held = subsets.groups_of_shard(data._group, shard)
        mixture = self._mixture(data, placement, (held.start <= data._group) & (data._group < held.stop))
        return _CAVI[family](mixture, subsets.ShardedPasses(mixture.rows, data._group, held, shard))

    def _on_a_sample(
        self, data: GroupedData, family: str, placement: Placement, rows: int, rng: Rng
    ) -> NestedCavi | None:
        if len(data) <= 2 * rows:
            return None
        places = subsets.draw_subset(data._group.bincount(), rows, subsets.PILOT_GROUPS, rng).rows
        mixture = self._mixture(data, placement, data._group.argsort(stable=True)[places])
        return _CAVI[family](mixture, cost=len(places) / len(data))

    def _stochastic(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: Any
    ) -> Stochastic[Any]:
        from torchpart.models.nested.svi import NestedSvi  # Pyro is slow to import

        return NestedSvi(tables, placement, batch_rows, key, program)

    def _program_type(self, program: Any, family: str | None) -> Any:
        from torchpart.models.nested.structured_program import program_type

        return program_type(program, family)

    def _program(self, data: GroupedData, factors: Mapping[str, Tensor], copies: int, rng: Rng, kind: Any) -> Any:
        problem = self._variational(data, kind.family, Placement(rng.device))
        return kind(problem.mixture, concatenate([problem.restore(factors)] * copies), rng)

    def _approximation(
        self, data: GroupedData, factors: Mapping[str, Tensor], device: torch.device = CPU.device
    ) -> NestedApproximation:
        def latent() -> Latent | None:
            return self._sampled_mixture(data, CPU)[1] if self.kernel._unrounded(data._variables)[1].any() else None

        return NestedApproximation(data, self._mixture(data, Placement(device)), factors, latent)


@dataclass(frozen=True, kw_only=True)
class FiSAN(VariationalKeys):
    """The finite-infinite shared atoms nested model (D'Angelo and Denti, 2024, equation 4).

    Args:
        atoms: L, the number of atoms, which all groups share.
        atom_concentration: b. Each cluster of groups has Dirichlet(b) weights on the atoms.
        group_concentration: α. The groups' weights are GEM(α). A number, or a `Gamma` prior.
        max_group_clusters: T, where those are cut off.

    Example:
        ```python
        tp.FiSAN(atoms=35, max_group_clusters=30)
        ```
    """

    name = "fisan"
    _size_keys = ("max_group_clusters", "atoms")
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Sticks(clusters, self.group_concentration), Dirichlet(atoms, self.atom_concentration)

    def _tie_probabilities(self) -> laws.Ties:
        assert self.atoms
        return laws.fisan_ties(self.atoms, self.atom_concentration, self.group_concentration)


@dataclass(frozen=True, kw_only=True)
class FSAN(VariationalKeys):
    """The finite shared atoms nested model (D'Angelo and Denti, 2024, equation 5).

    Args:
        atoms: As in `FiSAN`.
        atom_concentration: As in `FiSAN`.
        group_concentration: a. The groups' weights are Dirichlet(a).
        group_components: K, the number of those weights.

    Example:
        ```python
        tp.FSAN(group_components=10, group_concentration=0.1)
        ```
    """

    name = "fsan"
    _size_keys = ("group_components", "atoms")
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float = setting(fixed_positive, 0.05)
    group_components: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Dirichlet(clusters, self.group_concentration), Dirichlet(atoms, self.atom_concentration)

    def _tie_probabilities(self) -> laws.Ties:
        assert self.atoms and self.group_components
        return laws.fsan_ties(self.atoms, self.atom_concentration, self.group_components, self.group_concentration)


@dataclass(frozen=True, kw_only=True)
class SticksKeys(NestedKeys):
    """The settings of the models that break sticks at both levels."""

    _size_keys = ("max_group_clusters", "max_atoms")
    max_atoms: int | None = setting(component_count)
    atom_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Sticks(clusters, self.group_concentration), Sticks(atoms, self.atom_concentration)


@dataclass(frozen=True, kw_only=True)
class CAM(SticksKeys, VariationalKeys):
    """The common atoms model of Denti et al. (2023).

    Args:
        max_atoms: Where the atoms' weights are cut off.
        atom_concentration: β. Each cluster of groups has GEM(β) weights on the shared atoms. A number, or a `Gamma`
            prior.
        group_concentration: As in `FiSAN`.
        max_group_clusters: As in `FiSAN`.

    Example:
        ```python
        tp.CAM(atom_concentration=tp.Gamma(3, 3))
        ```
    """

    name = "cam"

    def _tie_probabilities(self) -> laws.Ties:
        return laws.cam_ties(self.atom_concentration, self.group_concentration)


@dataclass(frozen=True, kw_only=True)
class FCAM(NestedKeys):
    """The finite common atoms model of D'Angelo et al. (2023).

    Args:
        atoms: The prior of their number L.
        group_components: The prior of their number K.
        atom_concentration: β. The atoms' weights are Dirichlet(β / L). A number, or a `Gamma` prior.
        group_concentration: α. The groups' weights are Dirichlet(α / K). Likewise.
        max_atoms: The largest L.
        max_group_clusters: The largest K.

    Example:
        ```python
        tp.FCAM(atoms=tp.BetaNegativeBinomial(1, 4, 3))
        ```
    """

    name = "fcam"
    _size_keys = ("max_group_clusters", "max_atoms")
    atoms: BetaNegativeBinomial = setting(table_of(BetaNegativeBinomial), BetaNegativeBinomial(1, 4, 3))
    group_components: BetaNegativeBinomial = setting(table_of(BetaNegativeBinomial), BetaNegativeBinomial(1, 4, 3))
    atom_concentration: float | Gamma = setting(positive_or_gamma, Gamma(10, 10))
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(10, 10))
    max_atoms: int | None = setting(component_count)
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        of_groups = DynamicDirichlet.of(clusters, self.group_concentration, self.group_components, device)
        return of_groups, DynamicDirichlet.of(atoms, self.atom_concentration, self.atoms, device)

    def _tie_probabilities(self) -> laws.Ties:
        return laws.fcam_ties(self.atoms, self.atom_concentration, self.group_components, self.group_concentration)

    def _pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        return {
            key: f"The number of components reaches model.{key} ({getattr(self, key)})"
            for level, key in zip(("group", "atom"), self._size_keys, strict=True)
            if (traces[f"{level}_components"] == getattr(self, key)).double().mean() > PRESSING_SHARE
        }
