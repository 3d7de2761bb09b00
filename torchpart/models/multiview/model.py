"""The settings of the two telescopic models."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpart import laws
from torchpart.data.base import Data, Roles
from torchpart.data.multiview import MultiViewData, UnitData
from torchpart.data.panel import PanelData
from torchpart.data.variables import Variables
from torchpart.errors import InputError, unknown
from torchpart.kernels.base import Kernel
from torchpart.kernels.misfits import restatement_notes
from torchpart.kernels.mixed import kernel_setting
from torchpart.models.base import Model, component_count
from torchpart.models.bound import AVERAGED, Bound
from torchpart.models.grouped.hdp import BoundOnHdp, HdpKeys
from torchpart.models.grouped.hmfm import BoundFinite, FiniteKeys
from torchpart.models.multiview.edp import EnrichedGibbs, seating
from torchpart.models.multiview.posterior import TABLES, TreePosterior
from torchpart.models.multiview.thdp import TelescopicGibbs
from torchpart.models.multiview.unique_atom import UniqueAtomGibbs, heads
from torchpart.models.summaries.base import Partition
from torchpart.moves.sampler import Draws
from torchpart.moves.views import Views
from torchpart.ops.batch import block_elements, spans, take
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.ops.tree import Tree, parents_setting
from torchpart.priors.draws import draw_value, restaurants
from torchpart.priors.finite import Finite
from torchpart.settings import Beta, Gamma, mapping, positive_or_gamma, probability_or_beta, setting


@dataclass(frozen=True, kw_only=True)
class TreeModel(Model, ABC):
    parents: Mapping[str, str] | None = setting(parents_setting)
    kernels: Mapping[str, Kernel] | None = setting(mapping)

    def __post_init__(self) -> None:
        """A view's table without a name amends `kernel`."""
        super().__post_init__()
        kernels: dict[str, Kernel] = {}
        for view, given in mapping("kernels", self.kernels or {}).items():
            amends = isinstance(given, Mapping) and "name" not in given
            table = {**self.kernel.to_table(), **given} if amends else given
            kernels[str(view)] = kernel_setting(f"kernels.{view}", table)
        object.__setattr__(self, "kernels", kernels or None)

    def _kernel_of(self, view: str) -> Kernel:
        return (self.kernels or {}).get(view, self.kernel)


class BoundTreeModel(Bound, ABC):
    model: TreeModel
    data: UnitData
    data_type = UnitData
    engines = ("tensor", "collapsed")
    growing_limit = "max_clusters"
    point = "a unit, in all its views"
    rounded_values = AVERAGED
    result_files: ClassVar[tuple[str, ...]] = ("units", *TABLES)
    demo: ClassVar[dict[str, Any]] = {"name": "thdp_cohort", "units": 100}
    demo_settings = (
        *Bound.demo_settings,
        'model.parents={mother = "growth", metabolites = "growth"}',
        'model.kernel={name = "known_variance_gaussian", variance = 0.25, mean_variance = 25}',
    )

    @classmethod
    def data_class(cls, roles: Roles) -> type[Data]:
        return MultiViewData if roles.time is None else PanelData

    @classmethod
    def category_columns(cls, model: Any, roles: Roles) -> list[str]:
        views = roles.views or {name: [name] for name in roles.values or []}
        return [name for view, columns in views.items() for name in model._kernel_of(view).category_columns(columns)]

    def suits_collapsed(self) -> bool:
        return True

    def kernel_at(self, index: int) -> Kernel:
        return self.model._kernel_of(self.data.names[index])

    def kernels(self) -> list[tuple[Kernel, Variables]]:
        pairs = zip(map(self.model._kernel_of, self.data.names), self.data.slice_variables, strict=True)
        return list({(id(kernel), id(columns)): (kernel, columns) for kernel, columns in pairs}.values())

    def notes(self) -> list[str]:
        """A panel's times may well repeat each other, and so may views of a few categories."""
        pairs = zip(self.data.names, self.data.slice_variables, strict=True)
        continuous = ((view, own) for view, own in pairs if not self.model._kernel_of(view).discrete)
        views = {view: own for view, own in continuous if own is not self.data.variables}
        return [*super().notes(), *restatement_notes(views)]

    def resolve_views(self) -> Any:
        """Each view gets a kernel of its own, but a panel's times share the one that is set from all of them."""
        for view in self.model.kernels or {}:
            if view not in self.data.names:
                raise InputError(f"model.kernels: {unknown('view', view, self.data.names)}")
        kernel, kernels = self.model.kernel, {}
        for view, variables in zip(self.data.names, self.data.slice_variables, strict=True):
            if variables is self.data.variables and view not in (self.model.kernels or {}):
                kernel = self.kernel_for(variables, kernel)
                continue
            try:
                kernels[view] = self.kernel_for(variables, self.model._kernel_of(view))
            except InputError as error:
                raise InputError(f"view {view!r}: {error}") from None
        return replace(self.model, parents=self.tree(CPU).parents, kernel=kernel, kernels=kernels or None)

    def tree(self, placement: Placement) -> Tree:
        return Tree(self.data.names, self.model.parents, placement.device)

    def views(self, placement: Placement) -> Views:
        return Views(self.data, [self.model._kernel_of(view) for view in self.data.names], placement)

    @abstractmethod
    def draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        """Labels from the prior, given the parent's. `shared` [draw, 1] are uniforms that all views have in common."""

    @abstractmethod
    def dependence(self) -> laws.Dependence: ...

    def draw_prior(self, draws: int, rng: Rng) -> dict[str, Tensor]:
        tree = self.tree(CPU)
        shared = rng.uniform((draws, 1))
        labels = torch.zeros(draws, len(tree.names), len(self.data), dtype=torch.int64)
        for view in tree.order:
            labels[:, view] = self.draw_view(labels[:, tree.parent[view]], bool(view == tree.root), shared, rng)
        return {"units": labels}

    def implications(self, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        found = self.dependence()
        pairs = len(self.data) * (len(self.data) - 1) / 2
        return found._asdict() | {"expected_binder": pairs * (1 - found.expected_rand)}

    def densities_of(self, columns: Collection[str]) -> list[int]:
        return [view for view, variables in enumerate(self.data.slice_variables) if set(variables.names) & set(columns)]

    def check_points(self, points: Tensor) -> None:
        for view, family in enumerate(self.views(CPU).families):
            family.check(self.data.columns_of(view, points))


@dataclass(frozen=True, kw_only=True)
class THDP(TreeModel, HdpKeys):
    """The telescopic HDP (Franzolini, De Iorio and Eriksson, equations 10 and 11). In each view the parent's clusters
    are the groups of an HDP.

    Args:
        parents: Each view but the root, with its parent. The default is a chain.
        kernels: Some views, each with a kernel other than `kernel`.
        concentration: α: a number, or a `Gamma` prior, under which each view has its own.
        top_concentration: α₀, likewise.
        max_clusters: In each view.

    Example:
        ```python
        tp.THDP(parents={"mother": "growth", "metabolites": "growth"})
        ```
    """

    name = "thdp"


class BoundTHDP(BoundTreeModel, BoundOnHdp):
    model: THDP

    def with_defaults(self) -> Any:
        return self.resolve_views().with_defaults(max_clusters=20)

    def partitions(self) -> dict[str, Partition]:
        return {"units": Partition(self.data.units, self.hdp().sticks.size, "max_clusters", True, self.data.slices)}

    def new_sampler(self, placement: Placement) -> TelescopicGibbs:
        return TelescopicGibbs(self.views(placement), self.tree(placement), self.hdp())

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler, traces, labels = self.new_sampler(CPU), some.traces, some.labels["units"]
        tree, (draws, views, _) = sampler.tree, labels.shape
        kept = traces.keys() & {"top_log_weights", "concentration"}
        by_view = {name: traces[name].flatten(0, 1) for name in kept}
        top = sampler.hdp.from_traces(by_view, rng)
        steps = torch.empty(draws, views, sampler.slots, sampler.slots, dtype=torch.float64)
        for block in spans(draws, block_elements(steps.device) // steps[0].numel()):
            block_top = take(top, slice(views * block.start, views * block.stop))
            steps[block] = sampler.draw_weights(block_top, labels[block].long(), rng).exp()
        return TreePosterior(sampler.views, tree, some, steps, ("concentration", "top_concentration"), rng)

    def draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        return self.franchise(above, rng)

    def dependence(self) -> laws.Dependence:
        return laws.thdp_dependence(self.model.concentration, self.model.top_concentration)


@dataclass(frozen=True, kw_only=True)
class UniqueAtom(TreeModel, FiniteKeys):
    """The unique-atom model (Franzolini, De Iorio and Eriksson, equations 14 to 16). A view's partition is either its
    parent's, or drawn afresh from a mixture of finite mixtures.

    Args:
        parents: As in `THDP`.
        kernels: As in `THDP`.
        change_probability: ω, that it is drawn afresh: a number, or a `Beta` prior.
        component_rate: As in `HMFM`.
        concentration: As in `HMFM`.
        max_components: As in `HMFM`.

    Example:
        ```python
        tp.UniqueAtom(change_probability=tp.Beta(1, 1))
        ```
    """

    name = "unique_atom"
    change_probability: float | Beta = setting(probability_or_beta, 0.5)


class BoundUniqueAtom(BoundTreeModel, BoundFinite):
    model: UniqueAtom
    growing_limit = "max_components"
    result_files = ("units", *TABLES, "changes")

    def with_defaults(self) -> Any:
        return self.with_model(self.resolve_views()).resolve_finite()

    def partitions(self) -> dict[str, Partition]:
        return {"units": Partition(self.data.units, self.prior().size, "max_components", slices=self.data.slices)}

    def new_sampler(self, placement: Placement) -> UniqueAtomGibbs:
        views = self.views(placement)
        tree = self.tree(placement)
        return UniqueAtomGibbs(views, tree, self.prior(), self.model.change_probability)

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler = self.new_sampler(CPU)
        traces = some.traces
        changes = some.traces["changes"].bool()
        fixed = sampler.prior.start(changes.numel(), 1, rng)
        gamma = traces["concentration"].reshape(-1, 1) if "concentration" in traces else fixed.concentration
        finite = Finite(traces["components"].flatten().double(), fixed.rate, gamma)
        weights = sampler.draw_weights(finite, some.labels["units"].long(), changes, rng).exp()
        head, names = heads(sampler.tree, changes), ("component_rate", "concentration")
        steps = torch.where(changes[..., None, None], weights[:, :, None], torch.eye(sampler.slots))
        some = some._replace(traces=traces | {name: traces[name].gather(1, head) for name in names if name in traces})
        posterior = TreePosterior(sampler.views, sampler.tree, some, steps, (*names, "change_probability"), rng)
        posterior.add_changes(every)
        return posterior

    def draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        from scipy.stats import beta

        prior = self.model.change_probability
        omega = torch.from_numpy(beta.ppf(shared, prior.a, prior.b)) if isinstance(prior, Beta) else prior
        changes = (rng.uniform(shared.shape) < omega) | is_root
        return torch.where(changes, self.prior().draw_prior(0 * above, rng), above)

    def dependence(self) -> laws.Dependence:
        return laws.unique_atom_dependence(self.prior().rate, self.prior().concentration, self.model.change_probability)


@dataclass(frozen=True, kw_only=True)
class EDP(TreeModel):
    """The enriched Dirichlet process (Wade, Mongelluzzo and Petrone, 2011). A child's clusters are parts of its
    parent's, each of which is parted by a Chinese restaurant process; so is the root.

    Args:
        parents: As in `THDP`.
        kernels: As in `THDP`.
        concentration: That process's: a number, or a `Gamma` prior, under which each view has its own.
        max_clusters: In each view.

    Example:
        ```python
        tp.EDP(concentration=0.5)
        ```
    """

    name = "edp"
    concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_clusters: int | None = setting(component_count)


class BoundEDP(BoundTreeModel):
    model: EDP
    demo: ClassVar[dict[str, Any]] = {"name": "thdp_1"}
    demo_settings = Bound.demo_settings

    def with_defaults(self) -> Any:
        return self.resolve_views().with_defaults(max_clusters=40)

    def partitions(self) -> dict[str, Partition]:
        assert self.model.max_clusters is not None
        key = "max_clusters" if self.model.max_clusters < len(self.data) else None
        return {"units": Partition(self.data.units, self.model.max_clusters, key, slices=self.data.slices)}

    def new_sampler(self, placement: Placement) -> EnrichedGibbs:
        assert self.model.max_clusters is not None
        views = self.views(placement)
        return EnrichedGibbs(views, self.tree(placement), self.model.max_clusters, self.model.concentration)

    def posterior(self, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler = self.new_sampler(CPU)
        labels = some.labels["units"].long()
        alpha = some.traces.get("concentration", draw_value(self.model.concentration, labels.shape[:2], rng))
        steps = seating(sampler.tree.cells(labels, sampler.slots), alpha)
        steps /= steps.sum(3, keepdim=True).clamp(min=1e-300)  # short of 1 only where every slot is full
        return TreePosterior(sampler.views, sampler.tree, some, steps, ("concentration",), rng)

    def draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        return restaurants(above, draw_value(self.model.concentration, shared.shape, rng), rng)

    def dependence(self) -> laws.Dependence:
        return laws.edp_dependence(self.model.concentration)
