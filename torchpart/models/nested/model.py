"""fiSAN, fSAN and CAM: one nested mixture under three choices of the priors on its two levels of weights."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.errors import InputError
from torchpart.models.base import CPU, Draws, Model, Partition, Placement, Shard, Stochastic, component_count
from torchpart.models.nested import subsets
from torchpart.models.nested.approximation import NestedApproximation
from torchpart.models.nested.cavi import NestedCavi
from torchpart.models.nested.gibbs import NestedGibbs
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.posterior import NestedPosterior
from torchpart.ops.batch import concatenate
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.weights import Dirichlet, Sticks, WeightPrior
from torchpart.settings import Gamma, fixed_positive, positive_or_gamma, setting

DEFAULT_ATOMS, DEFAULT_GROUP_CLUSTERS = 25, 20


@dataclass(frozen=True, kw_only=True)
class NestedModel(Model):
    _data_type = GroupedData
    _methods = ("cavi", "gibbs", "svi")
    _demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "rows_per_group": 200}
    _result_files = ("groups", "observations", "atoms", "weights", "group_weights", "hyperparameters")
    _size_keys: ClassVar[tuple[str, str]]
    """The settings that hold the numbers of group clusters and of atoms."""

    @abstractmethod
    def _priors(self, clusters: int, atoms: int) -> tuple[WeightPrior, WeightPrior]:
        """The priors on the groups' weights and on the atoms' weights."""

    def _weight_priors(self) -> tuple[WeightPrior, WeightPrior]:
        return self._priors(*(getattr(self, key) for key in self._size_keys))

    def _resolve(self, data: GroupedData) -> Self:
        data._require_groups(self.name)
        sizes = dict(zip(self._size_keys, (DEFAULT_GROUP_CLUSTERS, DEFAULT_ATOMS), strict=True))
        return replace(self._with_defaults(**sizes), kernel=self._kernel_for(data._variables))

    def _partitions(self, data: GroupedData) -> dict[str, Partition]:
        clusters_key, atoms_key = self._size_keys
        clusters, atoms = self._weight_priors()
        return {
            "groups": Partition(data._group_table(), clusters.size, clusters_key, clusters.ordered),
            "observations": Partition(data._row_table(), atoms.size, atoms_key, atoms.ordered),
        }

    def _mixture(self, data: GroupedData, placement: Placement, own: Tensor | None = None) -> NestedMixture:
        """Of the whole table, or of its `own` rows."""
        family, values, group = (
            self.kernel._family(data._variables, placement.device),
            data._variables.values,
            data._group,
        )
        if own is not None:
            values, group = values[own], group[own].unique(return_inverse=True)[1]
        return NestedMixture(Rows(values, group, family.features, *placement), family, *self._weight_priors())

    def _variational(self, data: GroupedData, placement: Placement, shard: Shard | None = None) -> NestedCavi:
        if shard is None:
            return NestedCavi(self._mixture(data, placement))
        own = subsets.own_groups(data._group, shard)
        mixture = self._mixture(data, placement, (own.start <= data._group) & (data._group < own.stop))
        return NestedCavi(mixture, subsets.ShardedPasses(mixture.rows, data._group, own, shard))

    def _pilot(self, data: GroupedData, placement: Placement, rng: Rng) -> NestedCavi | None:
        if len(data) <= 2 * subsets.PILOT_ROWS:
            return None
        places = subsets.draw_subset(data._group.bincount(), subsets.PILOT_ROWS, subsets.PILOT_GROUPS, rng).rows
        mixture = self._mixture(data, placement, data._group.argsort(stable=True)[places])
        return NestedCavi(mixture, cost=len(places) / len(data))

    def _stochastic(
        self, exact: Any, small: Any, placement: Placement, batch_rows: int, key: tuple[int, ...], program: Any
    ) -> Stochastic[Any]:
        from torchpart.models.nested.svi import NestedSvi

        return NestedSvi(exact, small, placement, batch_rows, key, _program_type(program))

    def _program(self, data: GroupedData, factors: Mapping[str, Tensor], copies: int, rng: Rng, kind: Any) -> Any:
        problem = self._variational(data, Placement(rng.device))
        return _program_type(kind)(problem.mixture, concatenate([problem.restore(factors)] * copies), rng)

    def _approximation(self, data: GroupedData, factors: Mapping[str, Tensor]) -> NestedApproximation:
        return NestedApproximation(self._mixture(data, CPU), factors)

    def _sampler(self, data: GroupedData, method: str, placement: Placement) -> NestedGibbs:
        return NestedGibbs(self._mixture(data, placement))

    def _posterior(self, data: GroupedData, some: Draws, every: Draws, rng: Rng) -> NestedPosterior:
        return NestedPosterior(self._mixture(data, CPU), some, rng)


def _program_type(kind: Any) -> Any:
    from torchpart.models.nested.program import NestedProgram  # Pyro is slow to import

    if kind is not None and not (isinstance(kind, type) and issubclass(kind, NestedProgram)):
        raise InputError(f"program must be a subclass of NestedProgram, not {kind!r}.")
    return kind or NestedProgram


@dataclass(frozen=True, kw_only=True)
class FiSAN(NestedModel):
    """The finite-infinite shared atoms nested model (equation 4).

    The groups' weights are GEM(α = `group_concentration`), cut off at T = `max_group_clusters`. Each cluster of
    groups has Dirichlet(b = `atom_concentration`) weights on L = `atoms` shared atoms.
    """

    name = "fisan"
    _size_keys = ("max_group_clusters", "atoms")
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int) -> tuple[WeightPrior, WeightPrior]:
        return Sticks(clusters, self.group_concentration), Dirichlet(atoms, self.atom_concentration)


@dataclass(frozen=True, kw_only=True)
class FSAN(NestedModel):
    """The finite shared atoms nested model (equation 5).

    As `FiSAN`, but the groups' weights are Dirichlet(a = `group_concentration`) on K = `group_components`.
    """

    name = "fsan"
    _size_keys = ("group_components", "atoms")
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float = setting(fixed_positive, 0.05)
    group_components: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int) -> tuple[WeightPrior, WeightPrior]:
        return Dirichlet(clusters, self.group_concentration), Dirichlet(atoms, self.atom_concentration)


@dataclass(frozen=True, kw_only=True)
class CAM(NestedModel):
    """The common atoms model of Denti et al. (2023).

    As `FiSAN`, but the atoms' weights are GEM(β = `atom_concentration`), cut off at `max_atoms`.
    """

    name = "cam"
    _size_keys = ("max_group_clusters", "max_atoms")
    max_atoms: int | None = setting(component_count)
    atom_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int) -> tuple[WeightPrior, WeightPrior]:
        return Sticks(clusters, self.group_concentration), Sticks(atoms, self.atom_concentration)
