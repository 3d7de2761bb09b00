"""The hidden hierarchical Dirichlet process (Lijoi, Prünster and Rebaudo, 2023): its settings and its samplers."""

from dataclasses import dataclass

import torch

from torchpart.data.grouped import GroupedData
from torchpart.mcmc.imputation import Latent
from torchpart.mcmc.sampler import Phase
from torchpart.models.base import component_count
from torchpart.models.nested.gibbs import NestedCollapsed, NestedGibbs, NestedState
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.model import NestedKeys
from torchpart.ops.batch import choose, with_atoms_in
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.priors import laws
from torchpart.priors.hdp import TOP_LOG_WEIGHTS
from torchpart.priors.hidden_hdp import HdpWeights, packed, unpacked
from torchpart.priors.labels import LabelPrior
from torchpart.priors.weights import Sticks, Weights
from torchpart.settings import Gamma, positive_or_gamma, setting


@dataclass(frozen=True, kw_only=True)
class HHDP(NestedKeys):
    """The hidden hierarchical Dirichlet process (Lijoi, Prünster and Rebaudo, 2023).

    It is a nested model, in which the weights of the clusters of groups are those of an HDP.

    Args:
        group_concentration: As in `FiSAN`.
        concentration: A cluster of groups has DP(`concentration`, β) weights. A number, or a `Gamma` prior.
        top_concentration: The top weights β are GEM(`top_concentration`). Likewise.
        max_atoms: Where β is cut off.
        max_group_clusters: As in `FiSAN`.

    Example:
        ```python
        tp.HHDP(concentration=1, top_concentration=tp.Gamma(2, 1))
        ```
    """

    name = "hhdp"
    _size_keys = ("max_group_clusters", "max_atoms")
    _default_sizes = (20, 30)
    group_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    top_concentration: float | Gamma = setting(positive_or_gamma, Gamma(1, 1))
    max_atoms: int | None = setting(component_count)
    max_group_clusters: int | None = setting(component_count)

    def _priors(self, clusters: int, atoms: int, device: torch.device) -> tuple[Weights, Weights]:
        return Sticks(clusters, self.group_concentration), HdpWeights(atoms, self.concentration, self.top_concentration)

    def _tie_probabilities(self) -> laws.Ties:
        return laws.hidden_hdp_ties(self.concentration, self.top_concentration, self.group_concentration)

    def _sampler(self, data: GroupedData, engine: str, placement: Placement) -> "HhdpGibbs":
        return (HhdpCollapsed if engine == "collapsed" else HhdpGibbs)(*self._sampled_mixture(data, placement))


class HhdpGibbs(NestedGibbs):
    """The nested sweep given the top weights, with the HDP's moves of those."""

    def __init__(self, mixture: NestedMixture, latent: Latent) -> None:
        super().__init__(mixture, latent)
        self.hdp, self.trace_axes = mixture.atom_prior.hdp, {**self.trace_axes, TOP_LOG_WEIGHTS: None}

    def sweep(self, state: NestedState, rng: Rng, phase: Phase) -> NestedState:
        return super().sweep(self.draw_top_weights(state, rng, phase.sweep), rng, phase)

    def draw_top_weights(self, state: NestedState, rng: Rng, sweep: int) -> NestedState:
        counts, rows = self._cluster_counts(state), self.mixture.rows.count
        top, order = self.hdp.update(unpacked(state.atom_concentration), counts, rows, rng, sweep)
        return with_atoms_in(order, state)._replace(atom_concentration=packed(top))

    def split_merge_atoms(self, state: NestedState, rng: Rng, eager: bool = False) -> NestedState:
        """As in `HdpGibbs.split_merge`."""
        moved, top = super().split_merge_atoms(state, rng, eager), unpacked(state.atom_concentration)
        top, log_error = self.hdp.propose(top, self._cluster_counts(state), self._cluster_counts(moved), rng)
        return choose(rng.accept(log_error), moved._replace(atom_concentration=packed(top)), state)

    def _rows_label_prior(self, state: NestedState) -> LabelPrior:
        return self.hdp.label_prior(unpacked(state.atom_concentration))


class HhdpCollapsed(NestedCollapsed, HhdpGibbs):
    """The HDP's urn draws the top weights."""
