"""The sweep that every grouped mixture has. A model adds its prior on the weights."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from torchpart.backends import passes
from torchpart.collapsed.rows.engine import Outcome, collapse
from torchpart.collapsed.urns.base import Urn
from torchpart.models.grouped.items import GroupedItems
from torchpart.moves.rounding import Drawn
from torchpart.moves.sampler import Draws, Effort, Phase, Sampler
from torchpart.moves.split_merge import split_merge
from torchpart.moves.starts import starting_labels
from torchpart.ops.mixture import Held
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.labels import LabelPrior


class MixtureSampler(Sampler[Any]):
    """Blocked Gibbs sampling. A state has the fields of `Drawn`, and those of the prior."""

    def __init__(self, items: GroupedItems, slots: int) -> None:
        self.items = items
        self.rows = items.rows
        self.latent = items.latent
        self.slots = slots
        self.compiled = passes.runs_in_loops("draw", items.rows)
        self.chain_bytes = items.chain_bytes(slots)

    @abstractmethod
    def draw_log_weights(self, state: Any, rng: Rng, phase: Phase) -> Tensor:
        """[chain, group, atom], given the labels."""

    @abstractmethod
    def label_prior(self, state: Any) -> LabelPrior:
        """With the weights integrated out."""

    @abstractmethod
    def urn(self, state: Any) -> Urn: ...

    @abstractmethod
    def after_passes(self, state: Any, moved: Outcome, rng: Rng) -> tuple[Any, Tensor]:
        """The state with the prior's new fields, and the log weights."""

    @abstractmethod
    def traces(self, state: Any) -> dict[str, Tensor]: ...

    def rows_of(self, state: Any) -> Rows:
        """The items, with each chain's features."""
        return self.latent.rows(state.offsets)

    def coordinates(self, rows: Rows) -> Tensor:
        return self.items.coordinates

    def first_labels(self, chains: int, most_clusters: int, rng: Rng) -> Drawn:
        labels = starting_labels(self.items.coordinates, most_clusters, chains, rng)
        offsets = self.latent.start(chains, rng)
        return Drawn(*passes.allocation_of(self.latent.rows(offsets), labels, self.slots), offsets)

    def split_merge(self, state: Any, rng: Rng, phase: Phase) -> Any:
        rows = self.rows_of(state)
        items = self.items.for_split_merge(rows, self.coordinates(rows), len(state.labels))
        labels, statistics, counts = split_merge(
            items, state.labels, state.statistics, state.counts, self.label_prior(state), rng, eager=phase.adapting
        )
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def draw_labels(self, state: Any, rng: Rng, phase: Phase) -> Any:
        """The atoms and the weights given the labels, and then the labels given those."""
        atoms = self.items.family.draw(state.statistics, rng)
        return self.allocate(state, atoms, self.draw_log_weights(state, rng, phase), rng, phase)

    def allocate(self, state: Any, atoms: Tensor, log_weights: Tensor, rng: Rng, phase: Phase) -> Any:
        """The true values behind any rounded ones, and then the labels."""
        offsets = self.latent.draw(state.offsets, atoms, state.labels, rng, phase.effort)
        seen = self.latent.seen(offsets)
        drawn = self.latent.draw_labels(seen, offsets, atoms, log_weights, rng, phase.effort, self.held(state))
        return state._replace(**drawn._asdict())

    def held(self, state: Any) -> Held | None:
        """The atoms that no item may join or leave."""
        return None

    def collapsed_step(self, state: Any, rng: Rng, phase: Phase) -> Any:
        moved = self.collapsed_passes(state, rng, phase.effort)
        state, log_weights = self.after_passes(state._replace(labels=moved.labels), moved, rng)
        return self.allocate(state, moved.atoms, log_weights, rng, phase)

    def collapsed_passes(self, state: Any, rng: Rng, effort: Effort) -> Outcome:
        rows = self.rows_of(state)
        shape = rows.groups, self.slots
        return collapse(
            self.items.predictive, self.urn(state), rows.stacked, rows.group[None], state.labels, shape, effort, rng
        )

    def observe(self, state: Any) -> tuple[Draws, Tensor]:
        labels = self.rows.kept_labels(state.labels, self.slots)
        traces = self.traces(state) | self.latent.traces(state.offsets)
        return Draws({"observations": labels}, traces), self.log_likelihoods(state)

    def log_likelihoods(self, state: Any) -> Tensor:
        """[chain, item], group by group."""
        return state.log_densities
