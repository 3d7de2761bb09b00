"""fiSAN, fSAN and CAM: one nested mixture under three choices of the priors on its two levels of weights."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpart import laws
from torchpart.data.grouped import GroupedData
from torchpart.models.base import PRESSING_SHARE, Model, component_count
from torchpart.models.bound import Bound, tie_figures
from torchpart.models.nested import cavi
from torchpart.models.nested.approximation import NestedApproximation
from torchpart.models.nested.cavi import MeanFieldCavi, NestedCavi, StructuredCavi
from torchpart.models.nested.gibbs import NestedGibbs
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.posterior import TABLES, NestedPosterior
from torchpart.models.optimizers import MEAN_FIELD, STRUCTURED, Shard, Stochastic, Tables
from torchpart.models.summaries.base import Partition
from torchpart.moves.latent import Latent, latent_values
from torchpart.moves.sampler import Draws, Sampler
from torchpart.ops.batch import by_first_appearance, concatenate
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.finite import DynamicDirichlet
from torchpart.priors.weights import Dirichlet, Sticks, Weights
from torchpart.settings import BetaNegativeBinomial, Gamma, fixed_positive, positive_or_gamma, setting, table_of

_CAVI: dict[str, type[NestedCavi]] = {STRUCTURED: StructuredCavi, MEAN_FIELD: MeanFieldCavi}


@dataclass(frozen=True, kw_only=True)
class NestedKeys(Model, ABC):
    """The base of the models that cluster both the groups and their rows."""


class BoundNested(Bound, ABC):
    """Other priors on the weights need only `priors` and `tie_probabilities`."""

    model: NestedKeys
    data: GroupedData
    takes: ClassVar[frozenset[str]] = frozenset()
    engines: ClassVar[tuple[str, ...]] = ("tensor", "collapsed")
    demo: ClassVar[dict[str, Any]] = {"name": "fisan_multivariate", "rows_per_group": 200}
    result_files = ("groups", "observations", *TABLES)
    size_keys: ClassVar[tuple[str, str]] = ("max_group_clusters", "max_atoms")
    """The settings that hold the numbers of group clusters and of atoms."""
    default_sizes: ClassVar[tuple[int, int]] = (20, 25)

    @abstractmethod
    def priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        """The priors on the groups' weights and on the atoms' weights."""

    def weight_priors(self, device: torch.device = CPU.device, beyond: int = 1) -> tuple[Weights, Weights]:
        """`beyond` multiplies the sizes that are only truncations."""
        clusters, atoms = (
            getattr(self.model, key) * (beyond if key.startswith("max_") else 1) for key in self.size_keys
        )
        return self.priors(clusters, atoms, device)

    def with_defaults(self) -> Any:
        self.data.require_groups(self.model.name)
        sizes = dict(zip(self.size_keys, self.default_sizes, strict=True))
        return self.with_kernel(self.model.with_defaults(**sizes))

    def partitions(self) -> dict[str, Partition]:
        clusters_key, atoms_key = self.size_keys
        clusters, atoms = self.weight_priors()
        return {
            "groups": Partition(self.data.group_table(), clusters.size, clusters_key, clusters.ordered),
            "observations": Partition(self.data.row_table(), atoms.size, atoms_key, atoms.ordered),
        }

    def mixture(self, placement: Placement, picked: Tensor | None = None, filled: bool = False) -> NestedMixture:
        """Of the whole table, or of its `picked` rows. Unless they are `filled`, its rows sum their gaps out."""
        variables, group = self.data.variables, self.data.group
        family = self.model.kernel.checked_family(variables, placement.device)
        values = self.model.kernel.inputs_of(variables)
        first_guess = self.model.kernel.filled_inputs_of(variables)
        if picked is not None:
            values, first_guess = values[picked], first_guess[picked]
            group = group[picked].unique(return_inverse=True)[1]
        rows = Rows(first_guess, group, family.features, placement)
        rows = rows if filled else rows.lacking(family, values)
        return NestedMixture(rows, family, *self.weight_priors(placement.device))

    def sampled_mixture(self, placement: Placement) -> tuple[NestedMixture, Latent]:
        """The mixture of the whole values before rounding, and the means to draw them."""
        kernel, steps = self.model.kernel.without_rounding(self.data.variables)
        mixture = self.with_settings(kernel=kernel).mixture(placement, filled=True)
        values = kernel.inputs_of(self.data.variables), kernel.filled_inputs_of(self.data.variables)
        return mixture, latent_values(mixture.family, mixture.rows, *values, None, steps)

    def new_sampler(self, placement: Placement) -> Sampler[Any]:
        return NestedGibbs(*self.sampled_mixture(placement))

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> NestedPosterior:
        return NestedPosterior(self.data, *self.sampled_mixture(CPU), some, rng)

    def tie_probabilities(self) -> laws.Ties | None:
        """Where they have a closed form."""
        return None

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        return tie_figures(ties) if (ties := self.tie_probabilities()) else {}

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        """A random number of components is cut off only far beyond the model's own truncation."""
        groups = torch.zeros(draws, len(self.data.group_ids), dtype=torch.int64)
        of_groups, of_atoms = self.weight_priors(beyond=8)
        clusters = by_first_appearance(of_groups.draw_labels(groups, rng))
        return {"groups": clusters, "observations": of_atoms.draw_labels(clusters[:, self.data.group], rng)}


@dataclass(frozen=True, kw_only=True)
class VariationalKeys(NestedKeys):
    """Those whose priors on the weights are `WeightPrior`s, and so have variational methods."""


class BoundVariational(BoundNested):
    model: VariationalKeys
    methods = ("cavi", "gibbs", "svi")

    def variational(self, family: str, placement: Placement, shard: Shard | None = None) -> NestedCavi:
        for kernel, variables in self.model.kernel.parts_of(self.data.variables):
            kernel.check_expected_gaps(variables)
        if shard is None:
            return _CAVI[family](self.mixture(placement))
        held = cavi.groups_of_shard(self.data.group, shard)
        mixture = self.mixture(placement, (held.start <= self.data.group) & (self.data.group < held.stop))
        return _CAVI[family](mixture, cavi.ShardedPasses(mixture.rows, self.data.group, held, shard))

    def on_a_sample(self, family: str, placement: Placement, rows: int, rng: Rng) -> NestedCavi | None:
        if len(self.data) <= 2 * rows:
            return None
        starts = pad(self.data.group.bincount().cumsum(0), (1, 0))
        places = cavi.draw_subset(starts, rows, cavi.PILOT_GROUPS, rng).rows
        mixture = self.mixture(placement, self.data.group.argsort(stable=True)[places])
        return _CAVI[family](mixture, cost=len(places) / len(self.data))

    def stochastic(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: Any
    ) -> Stochastic[Any]:
        from torchpart.models.nested.program import NestedSvi  # Pyro is slow to import

        return NestedSvi(tables, placement, batch_rows, key, program)

    def program_type(self, program: Any, family: str | None) -> Any:
        from torchpart.models.nested.program import program_type

        return program_type(program, family)

    def program(self, factors: Mapping[str, Tensor], copies: int, rng: Rng, kind: Any) -> Any:
        problem = self.variational(kind.family, Placement(rng.device))
        return kind(problem.mixture, concatenate([problem.restore(factors)] * copies), rng)

    def approximation(self, factors: Mapping[str, Tensor], device: torch.device = CPU.device) -> NestedApproximation:
        def latent() -> Latent | None:
            steps = self.model.kernel.without_rounding(self.data.variables)[1]
            return self.sampled_mixture(CPU)[1] if steps.any() else None

        return NestedApproximation(self.data, self.mixture(Placement(device)), factors, latent)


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
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)


class BoundFiSAN(BoundVariational):
    model: FiSAN
    size_keys = ("max_group_clusters", "atoms")

    def priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Sticks(clusters, self.model.group_concentration), Dirichlet(atoms, self.model.atom_concentration)

    def tie_probabilities(self) -> laws.Ties:
        assert self.model.atoms
        return laws.fisan_ties(self.model.atoms, self.model.atom_concentration, self.model.group_concentration)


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
    atoms: int | None = setting(component_count)
    atom_concentration: float = setting(fixed_positive, 0.05)
    group_concentration: float = setting(fixed_positive, 0.05)
    group_components: int | None = setting(component_count)


class BoundFSAN(BoundVariational):
    model: FSAN
    size_keys = ("group_components", "atoms")

    def priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Dirichlet(clusters, self.model.group_concentration), Dirichlet(atoms, self.model.atom_concentration)

    def tie_probabilities(self) -> laws.Ties:
        model = self.model
        assert model.atoms and model.group_components
        return laws.fsan_ties(model.atoms, model.atom_concentration, model.group_components, model.group_concentration)


@dataclass(frozen=True, kw_only=True)
class SticksKeys(NestedKeys):
    """The settings of the models that break sticks at both levels."""

    max_atoms: int | None = setting(component_count)
    atom_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_group_clusters: int | None = setting(component_count)


class BoundSticks(BoundNested):
    model: SticksKeys

    def priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Sticks(clusters, self.model.group_concentration), Sticks(atoms, self.model.atom_concentration)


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


class BoundCAM(BoundSticks, BoundVariational):
    model: CAM

    def tie_probabilities(self) -> laws.Ties:
        return laws.cam_ties(self.model.atom_concentration, self.model.group_concentration)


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
    atoms: BetaNegativeBinomial = setting(table_of(BetaNegativeBinomial), BetaNegativeBinomial(1, 4, 3))
    group_components: BetaNegativeBinomial = setting(table_of(BetaNegativeBinomial), BetaNegativeBinomial(1, 4, 3))
    atom_concentration: float | Gamma = setting(positive_or_gamma, Gamma(10, 10))
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(10, 10))
    max_atoms: int | None = setting(component_count)
    max_group_clusters: int | None = setting(component_count)


class BoundFCAM(BoundNested):
    model: FCAM

    def priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        of_groups = DynamicDirichlet.of(clusters, self.model.group_concentration, self.model.group_components, device)
        return of_groups, DynamicDirichlet.of(atoms, self.model.atom_concentration, self.model.atoms, device)

    def tie_probabilities(self) -> laws.Ties:
        model = self.model
        return laws.fcam_ties(model.atoms, model.atom_concentration, model.group_components, model.group_concentration)

    def pressed(self, traces: Mapping[str, Tensor]) -> dict[str, str]:
        return {
            key: f"The number of components reaches model.{key} ({getattr(self.model, key)})"
            for level, key in zip(("group", "atom"), self.size_keys, strict=True)
            if (traces[f"{level}_components"] == getattr(self.model, key)).double().mean() > PRESSING_SHARE
        }
