"""The samplers and the results of a mixture whose prior on the weights is given by the public methods of `Model`."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.errors import InputError
from torchpart.mcmc.collapsed import Effort, Outcome
from torchpart.mcmc.imputation import FILLED
from torchpart.mcmc.rounding import Drawn
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.mcmc.tensor_split_merge import is_due, split_merge
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.posterior import GroupedPosterior
from torchpart.ops.batch import with_atoms_in
from torchpart.ops.mixture import Held, count
from torchpart.ops.random import LOG_ZERO, Rng
from torchpart.priors.draws import from_weights
from torchpart.priors.labels import LabelPrior
from torchpart.priors.urn import Urn

LOG_WEIGHTS, HELD_ATOMS = "log_weights", "held_atoms"
REORDER_EVERY, REORDER_TURN = 4, 1
"""The sweeps from one call of `reorder_atoms` to the next. They are not those of the split-merge move."""
_OF_THE_ITEMS = Drawn._fields
"""The fields of a chain's state that come before the user's."""
_TRACES = ("log_likelihood", "observations_clusters", "observations_entropy")
"""Those that the runner adds."""
METHODS = ("draw_weights", "update_weights", "log_label_prior", "reorder_atoms")
"""The public ones of `Model` that give its prior."""
State = Mapping[str, Tensor]
Reordered = tuple[dict[str, Tensor], Tensor]
PointLikelihoods = Callable[[Tensor, Tensor], Tensor]
"""From the atoms and the log weights to each item's log likelihood, where that is not its density."""
MOST_STARTING_CLUSTERS = 20


class WeightsPrior(Protocol):
    """The public methods of `Model`, and the urn of a built-in one."""

    def draw_weights(self, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]: ...

    def update_weights(self, state: State, counts: Tensor, rng: Rng) -> dict[str, Tensor]: ...

    def log_label_prior(self, state: State, counts: Tensor) -> Tensor | None: ...

    def reorder_atoms(self, state: State, counts: Tensor, rng: Rng) -> Reordered | None: ...

    def _urn(self, state: State) -> Urn: ...

    def _drawn_by_urn(self, moved: Outcome) -> dict[str, Tensor] | None: ...


def draw_state(prior: WeightsPrior, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]:
    """`draw_weights`, with a check of its form."""
    state, method = prior.draw_weights(chains, groups, rng), _method(prior, "draw_weights")
    if not isinstance(state, Mapping) or LOG_WEIGHTS not in state:
        raise InputError(f"{method} must return a dict of tensors, with one called {LOG_WEIGHTS!r}.")
    check_entries(state, chains, method)
    log_weights = state[LOG_WEIGHTS]
    if log_weights.ndim != 3 or log_weights.shape[1] != groups or log_weights.dtype != torch.float64:
        raise InputError(
            f"{method} must give {LOG_WEIGHTS} in float64 as [chain, group, atom], here [{chains}, {groups}, any], "
            f"not in {log_weights.dtype} as {list(log_weights.shape)}."
        )
    return dict(state)


def update_state(prior: WeightsPrior, state: State, counts: Tensor, rng: Rng) -> dict[str, Tensor]:
    """`update_weights`, likewise."""
    return with_layout_of(state, prior.update_weights(dict(state), counts, rng), _method(prior, "update_weights"))


def check_entries(state: Mapping[Any, Any], chains: int, method: str, taken: tuple[str, ...] = ()) -> None:
    """Of the state that a user's `method` gave. `taken` has any further names that the sampler uses itself."""
    for name, entry in state.items():
        is_name = isinstance(name, str) and name.isidentifier() and name[0] != "_"
        if not is_name or name in (*_OF_THE_ITEMS, *_TRACES, *taken):
            raise InputError(f"{method} cannot call an entry {name!r}. Choose another name.")
        if not isinstance(entry, Tensor) or entry.shape[:1] != (chains,):
            raise InputError(f"{method} must give {name!r} as a tensor whose first axis is the {chains} chains.")


def with_layout_of(state: State, new: Any, method: str) -> dict[str, Tensor]:
    """The `new` state that a user's `method` gave, which must have the entries, shapes and types of the last."""
    if not isinstance(new, Mapping) or _layout(new) != _layout(state):
        found = _layout(new) if isinstance(new, Mapping) else repr(new)
        raise InputError(f"{method} must return {_layout(state)}, not {found}.")
    return dict(new)


def _method(prior: Any, name: str) -> str:
    """As the user wrote it."""
    return prior._method_behind(name) if hasattr(prior, "_method_behind") else f"{type(prior).__name__}.{name}"


def _layout(state: Mapping[str, Any]) -> dict[str, Any]:
    described = {name: (list(entry.shape), entry.dtype) for name, entry in state.items() if isinstance(entry, Tensor)}
    return {name: described.get(name, type(entry)) for name, entry in state.items()}


def atom_count(prior: WeightsPrior, groups: int) -> int:
    return draw_state(prior, 2, groups, Rng(0))[LOG_WEIGHTS].shape[2]


def draw_labels(prior: WeightsPrior, group: Tensor, draws: int, rng: Rng) -> Tensor:
    """[draw, item] from the prior, for items in these groups."""
    log_weights = draw_state(prior, draws, int(group.max()) + 1, rng)[LOG_WEIGHTS]
    return from_weights(log_weights, group.expand(draws, -1), rng)


class MixtureGibbs(Sampler[Any]):
    """Blocked Gibbs sampling: the prior's step given the labels, then the atoms, and then the labels."""

    def __init__(
        self, items: GroupedItems, prior: WeightsPrior, is_lean: bool, pointwise: PointLikelihoods | None = None
    ) -> None:
        """If it `is_lean`, a draw keeps the rest of the prior's state in place of its weights."""
        self.items, self.prior, self.rows, self.latent = items, prior, items.rows, items.latent
        self.is_lean, self.pointwise, rng = is_lean, pointwise, Rng(0, device=self.rows.device)
        example = draw_state(prior, 2, self.rows.groups, rng)
        self.entries, self.slots = list(example), example[LOG_WEIGHTS].shape[2]
        self.state_type = namedtuple("MixtureState", [*_OF_THE_ITEMS, *example])  # type: ignore[misc]
        no_counts = torch.zeros_like(example[LOG_WEIGHTS])
        self.splits = prior.log_label_prior(example, no_counts) is not None
        self.reorders = prior.reorder_atoms(example, no_counts, rng) is not None
        self.period = max(REORDER_EVERY, items.every) if self.splits or self.reorders else 1
        arrays = [name for name, entry in example.items() if entry.ndim > 1 and name not in (LOG_WEIGHTS, HELD_ATOMS)]
        self.kept_arrays = arrays if is_lean else [LOG_WEIGHTS]
        self.compiled = passes.runs_in_loops("draw", self.rows)
        self.trace_axes = dict.fromkeys([*self.kept_arrays, FILLED])
        self.chain_bytes = items.chain_bytes(self.slots) + sum(entry.nbytes for entry in example.values())

    def start(self, chains: int, rng: Rng) -> Any:
        most = min(self.slots, MOST_STARTING_CLUSTERS) if self.is_lean else self.slots
        labels, offsets = starting_labels(self.items.coordinates, most, chains, rng), self.latent.start(chains, rng)
        drawn = passes.allocation_of(self.latent.rows(offsets), labels, self.slots)
        return self.state_type(*drawn, offsets, **draw_state(self.prior, chains, self.rows.groups, rng))

    def sweep(self, state: Any, rng: Rng, phase: Phase) -> Any:
        if self.splits and is_due(phase, every=self.items.every):
            state = self.split_merge(state, rng, phase.settling)
        if self.reorders and phase.sweep % REORDER_EVERY == REORDER_TURN:
            state = self.reorder(state, rng)
        of_prior = update_state(self.prior, self.of_prior(state), state.counts, rng)
        return self.draw_labels(state, self.items.family.draw(state.statistics, rng), of_prior, rng, phase.effort)

    def split_merge(self, state: Any, rng: Rng, eager: bool = False) -> Any:
        items = self.items.for_split_merge(self.latent.rows(state.offsets), self.items.coordinates, len(state.labels))
        prior = LabelPrior(coupled=partial(self.prior.log_label_prior, self.of_prior(state)))  # type: ignore[arg-type]
        labels, statistics, counts = split_merge(items, state.labels, state.statistics, state.counts, prior, rng, eager)
        return state._replace(labels=labels, statistics=statistics, counts=counts)

    def reorder(self, state: Any, rng: Rng) -> Any:
        reordered = self.prior.reorder_atoms(self.of_prior(state), state.counts, rng)
        assert reordered is not None
        of_prior, order = reordered
        return with_atoms_in(order, state)._replace(**of_prior)

    def draw_labels(self, state: Any, atoms: Tensor, of_prior: State, rng: Rng, effort: Effort) -> Any:
        offsets = self.latent.draw(state.offsets, atoms, state.labels, rng, effort)
        log_weights = of_prior[LOG_WEIGHTS].clamp(min=LOG_ZERO)
        held = Held(of_prior[HELD_ATOMS], state.labels) if HELD_ATOMS in of_prior else None
        drawn = self.latent.draw_labels(self.latent.seen(offsets), offsets, atoms, log_weights, rng, effort, held)
        if self.pointwise is not None:
            drawn = drawn._replace(log_densities=self.pointwise(atoms, log_weights))
        return self.state_type(*drawn, **of_prior)

    def observe(self, state: Any) -> tuple[Draws, Tensor]:
        labels, logs = self.rows.kept_labels(state.labels, self.slots), state.log_densities
        traces = scalars(self.of_prior(state)) | self.latent.traces(state.offsets)
        traces |= {name: getattr(state, name) for name in self.kept_arrays}
        if not self.is_lean:
            traces[LOG_WEIGHTS] = state.log_weights.float()
        # The points go group by group. Where the weights depend on covariates, `rows` are sorted by those instead.
        is_sorted_by_group = self.rows.groups == len(self.items.data._group_ids)
        return Draws({"observations": labels}, traces), logs if is_sorted_by_group else self.rows.in_table_order(logs)

    def of_prior(self, state: Any) -> dict[str, Tensor]:
        return {name: getattr(state, name) for name in self.entries}

    def kept_state(self, traces: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """What some draws have of the prior's state."""
        return {name: traces[name] for name in self.entries if name in traces}


class MixtureCollapsed(Collapsed[Any], MixtureGibbs):
    """Unless the prior's urn draws its state too, its tensor code does, after the passes."""

    def sweep(self, state: Any, rng: Rng, phase: Phase) -> Any:
        if self.reorders and phase.sweep % REORDER_EVERY == REORDER_TURN:
            state = self.reorder(state, rng)
        moved = self.collapsed_passes(state, rng, phase.effort)
        if (of_prior := self.prior._drawn_by_urn(moved)) is None:
            counts = count(self.rows, moved.labels, self.slots)
            of_prior = update_state(self.prior, self.of_prior(state), counts, rng)
        return self.draw_labels(state._replace(labels=moved.labels), moved.atoms, of_prior, rng, phase.effort)

    def collapsed_passes(self, state: Any, rng: Rng, effort: Effort) -> Outcome:
        urn, rows = self.prior._urn(self.of_prior(state)), self.latent.rows(state.offsets)
        return self.items.collapsed_passes(urn, rows, state.labels, self.slots, effort, rng)


def posterior(sampler: MixtureGibbs, some: Draws, every: Draws, rng: Rng) -> GroupedPosterior:
    """Weights that were not kept are drawn again, by one more step of the prior's."""
    state = sampler.kept_state(some.traces)

    def draw_weights(block: slice, counts: Tensor) -> tuple[Tensor, Tensor]:
        of_block = {name: entry[block] for name, entry in state.items()}
        of_block = sampler.prior.update_weights(of_block, counts, rng) if sampler.is_lean else of_block
        return of_block[LOG_WEIGHTS].double(), torch.ones_like(counts[:, :1])

    found = GroupedPosterior(sampler.items, some, every, sampler.slots, scalars(state), draw_weights, rng)
    found.why_no_new_groups = "the model does not say what weights a new group has"
    return found


def scalars(state: State) -> dict[str, Tensor]:
    """The entries that are hyperparameters."""
    return {name: entry for name, entry in state.items() if entry.ndim == 1}
