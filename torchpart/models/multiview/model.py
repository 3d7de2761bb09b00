"""The settings of the two telescopic models."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchpart.data.base import Data, Roles
from torchpart.data.multiview import MultiViewData
from torchpart.data.panel import PanelData
from torchpart.data.units import UnitData
from torchpart.data.variables import Variables
from torchpart.errors import InputError, unknown
from torchpart.kernels.base import Kernel
from torchpart.kernels.misfits import restatement_notes
from torchpart.kernels.mixed import kernel_setting
from torchpart.models.base import Model, component_count
from torchpart.models.grouped.hdp import HdpKeys
from torchpart.models.grouped.hmfm import FiniteKeys
from torchpart.models.multiview.blocks import heads
from torchpart.models.multiview.edp import EnrichedGibbs, seating
from torchpart.models.multiview.posterior import TABLES, TreePosterior
from torchpart.models.multiview.thdp import TelescopicGibbs
from torchpart.models.multiview.unique_atom import UniqueAtomGibbs
from torchpart.models.summaries.base import Partition
from torchpart.moves.sampler import Draws
from torchpart.moves.tree import Tree, parents_setting
from torchpart.moves.views import Views
from torchpart.ops.batch import block_elements, spans, take
from torchpart.ops.placement import CPU, Placement
from torchpart.ops.random import Rng
from torchpart.priors import laws
from torchpart.priors.draws import draw_value, restaurants
from torchpart.priors.finite import Finite
from torchpart.priors.hdp import TopWeights
from torchpart.settings import Beta, Gamma, mapping, positive_or_gamma, probability_or_beta, setting


@dataclass(frozen=True, kw_only=True)
class TreeModel(Model, ABC):
    _data_type = UnitData
    _engines = ("tensor", "collapsed")
    _growing_limit = "max_clusters"
    _point = "a unit, in all its views"
    _draws_rounded_values = False
    _takes = frozenset({"unit"})
    _demo: ClassVar[dict[str, Any]] = {"name": "thdp_cohort", "units": 100}
    _demo_settings = (
        *Model._demo_settings,
        'model.parents={mother = "growth", metabolites = "growth"}',
        'model.kernel={name = "known_variance_gaussian", variance = 0.25, mean_variance = 25}',
    )
    parents: Mapping[str, str] | None = setting(parents_setting)
    kernels: Mapping[str, Kernel] | None = setting(mapping)

    def __post_init__(self) -> None:
        """A view's table without a name amends `kernel`."""
        super().__post_init__()
        kernels: dict[str, Kernel] = {}
        for view, given in mapping("kernels", self.kernels or {}).items():
            amends = isinstance(given, Mapping) and "name" not in given
            table = {**self.kernel._to_table(), **given} if amends else given
            kernels[str(view)] = kernel_setting(f"kernels.{view}", table)
        object.__setattr__(self, "kernels", kernels or None)

    def _data_class(self, roles: Roles) -> type[Data]:
        return MultiViewData if roles.time is None else PanelData

    def _category_columns(self, roles: Roles) -> list[str]:
        views = roles.views or {name: [name] for name in roles.values or []}
        return [name for view, columns in views.items() for name in self._kernel_of(view)._category_columns(columns)]

    def _suits_collapsed(self, data: UnitData) -> bool:
        return True

    def _kernel_of(self, view: str) -> Kernel:
        return (self.kernels or {}).get(view, self.kernel)

    def _kernel_at(self, data: UnitData, index: int) -> Kernel:
        return self._kernel_of(data._names[index])

    def _kernels(self, data: UnitData) -> list[tuple[Kernel, Variables]]:
        pairs = zip(map(self._kernel_of, data._names), data._slice_variables, strict=True)
        return list({(id(kernel), id(columns)): (kernel, columns) for kernel, columns in pairs}.values())

    def _notes(self, data: UnitData) -> list[str]:
        """A panel's times may well repeat each other, and so may views of a few categories."""
        pairs = zip(data._names, data._slice_variables, strict=True)
        views = {view: own for view, own in pairs if own is not data._variables and not self._kernel_of(view).discrete}
        return [*super()._notes(data), *restatement_notes(views)]

    def _resolve_views(self, data: UnitData) -> Self:
        """Each view gets a kernel of its own, but a panel's times share the one that is set from all of them."""
        for view in self.kernels or {}:
            if view not in data._names:
                raise InputError(f"model.kernels: {unknown('view', view, data._names)}")
        kernel, kernels = self.kernel, {}
        for view, variables in zip(data._names, data._slice_variables, strict=True):
            if variables is data._variables and view not in (self.kernels or {}):
                kernel = self._kernel_for(variables, kernel)
                continue
            try:
                kernels[view] = self._kernel_for(variables, self._kernel_of(view))
            except InputError as error:
                raise InputError(f"view {view!r}: {error}") from None
        return replace(self, parents=self._tree(data, CPU).parents, kernel=kernel, kernels=kernels or None)

    def _tree(self, data: UnitData, placement: Placement) -> Tree:
        return Tree(data._names, self.parents, placement.device)

    def _views(self, data: UnitData, placement: Placement) -> Views:
        return Views(data, [self._kernel_of(view) for view in data._names], placement)

    @abstractmethod
    def _draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        """Labels from the prior, given the parent's. `shared` [draw, 1] are uniforms that all views have in common."""

    @abstractmethod
    def _dependence(self) -> laws.Dependence: ...

    def _draw_prior(self, data: UnitData, draws: int, rng: Rng) -> dict[str, Tensor]:
        tree, shared = self._tree(data, CPU), rng.uniform((draws, 1))
        labels = torch.zeros(draws, len(tree.names), len(data), dtype=torch.int64)
        for view in tree.order:
            labels[:, view] = self._draw_view(labels[:, tree.parent[view]], bool(view == tree.root), shared, rng)
        return {"units": labels}

    def _implications(self, data: UnitData, sized: bool, draws: int, rng: Rng) -> dict[str, Any]:
        found, pairs = self._dependence(), len(data) * (len(data) - 1) / 2
        return found._asdict() | {"expected_binder": pairs * (1 - found.expected_rand)}

    def _check_points(self, data: UnitData, points: Tensor) -> None:
        for view, family in enumerate(self._views(data, CPU).families):
            family.check(data._columns_of(view, points))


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
    _result_files = ("units", *TABLES)

    def _resolve(self, data: UnitData) -> Self:
        return self._resolve_views(data)._with_defaults(max_clusters=20)

    def _partitions(self, data: UnitData) -> dict[str, Partition]:
        return {"units": Partition(data._units, self._hdp().sticks.size, "max_clusters", True, data._slices)}

    def _new_sampler(self, data: UnitData, placement: Placement) -> TelescopicGibbs:
        return TelescopicGibbs(self._views(data, placement), self._tree(data, placement), self._hdp())

    def _posterior(self, data: UnitData, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler, traces, labels = self._new_sampler(data, CPU), some.traces, some.labels["units"]
        tree, (draws, views, _) = sampler.tree, labels.shape
        top = sampler.hdp.start(draws * views, 1, rng)
        alpha = traces["concentration"].reshape(-1, 1) if "concentration" in traces else top.concentration
        top = TopWeights(traces["top_log_weights"].flatten(0, 1).double(), top.top_concentration, alpha)
        steps = torch.empty(draws, views, sampler.slots, sampler.slots, dtype=torch.float64)
        for block in spans(draws, block_elements(steps.device) // steps[0].numel()):
            block_top = take(top, slice(views * block.start, views * block.stop))
            steps[block] = sampler.draw_weights(block_top, labels[block].long(), rng).exp()
        return TreePosterior(sampler.views, tree, some, steps, ("concentration", "top_concentration"), rng)

    def _draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        return self._franchise(above, rng)

    def _dependence(self) -> laws.Dependence:
        return laws.thdp_dependence(self.concentration, self.top_concentration)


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
    _growing_limit = "max_components"
    _result_files = ("units", *TABLES, "changes")
    change_probability: float | Beta = setting(probability_or_beta, 0.5)

    def _resolve(self, data: UnitData) -> Self:
        return self._resolve_views(data)._resolve_finite()

    def _partitions(self, data: UnitData) -> dict[str, Partition]:
        return {"units": Partition(data._units, self._prior().size, "max_components", slices=data._slices)}

    def _new_sampler(self, data: UnitData, placement: Placement) -> UniqueAtomGibbs:
        views, tree = self._views(data, placement), self._tree(data, placement)
        return UniqueAtomGibbs(views, tree, self._prior(), self.change_probability)

    def _posterior(self, data: UnitData, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler, traces, changes = self._new_sampler(data, CPU), some.traces, some.traces["changes"].bool()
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

    def _draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        from scipy.stats import beta

        prior = self.change_probability
        omega = torch.from_numpy(beta.ppf(shared, prior.a, prior.b)) if isinstance(prior, Beta) else prior
        changes = (rng.uniform(shared.shape) < omega) | is_root
        return torch.where(changes, self._prior().draw_prior(0 * above, rng), above)

    def _dependence(self) -> laws.Dependence:
        return laws.unique_atom_dependence(self._prior().rate, self._prior().concentration, self.change_probability)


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
    _result_files = ("units", *TABLES)
    _demo: ClassVar[dict[str, Any]] = {"name": "thdp_1"}
    _demo_settings = Model._demo_settings
    concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_clusters: int | None = setting(component_count)

    def _resolve(self, data: UnitData) -> Self:
        return self._resolve_views(data)._with_defaults(max_clusters=40)

    def _partitions(self, data: UnitData) -> dict[str, Partition]:
        assert self.max_clusters is not None
        key = "max_clusters" if self.max_clusters < len(data) else None
        return {"units": Partition(data._units, self.max_clusters, key, slices=data._slices)}

    def _new_sampler(self, data: UnitData, placement: Placement) -> EnrichedGibbs:
        assert self.max_clusters is not None
        return EnrichedGibbs(
            self._views(data, placement), self._tree(data, placement), self.max_clusters, self.concentration
        )

    def _posterior(self, data: UnitData, some: Draws, every: Draws, rng: Rng) -> TreePosterior:
        sampler, labels = self._new_sampler(data, CPU), some.labels["units"].long()
        alpha = some.traces.get("concentration", draw_value(self.concentration, labels.shape[:2], rng))
        steps = seating(sampler.tree.cells(labels, sampler.slots), alpha)
        steps /= steps.sum(3, keepdim=True).clamp(min=1e-300)  # short of 1 only where every slot is full
        return TreePosterior(sampler.views, sampler.tree, some, steps, ("concentration",), rng)

    def _draw_view(self, above: Tensor, is_root: bool, shared: Tensor, rng: Rng) -> Tensor:
        return restaurants(above, draw_value(self.concentration, shared.shape, rng), rng)

    def _dependence(self) -> laws.Dependence:
        return laws.edp_dependence(self.concentration)
