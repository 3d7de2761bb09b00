"""The sampler and the results of a grouped mixture whose prior on the weights is a user's own."""

from collections import namedtuple
from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.mcmc.imputation import FILLED
from torchpart.mcmc.rounding import Drawn
from torchpart.mcmc.sampler import Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.models.grouped.items import GroupedItems
from torchpart.models.grouped.posterior import GroupedPosterior
from torchpart.ops import mixture as passes
from torchpart.ops.random import LOG_ZERO, Rng
from torchpart.priors.draws import from_weights

LOG_WEIGHTS = "log_weights"
_OF_THE_ITEMS = Drawn._fields
"""The fields of a chain's state that come before the user's."""
_TRACES = ("log_likelihood", "observations_clusters", "observations_entropy")
"""Those that the runner adds."""


class WeightsPrior(Protocol):
    """The public methods of `Model`."""

    def draw_weights(self, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]: ...

    def update_weights(self, state: Mapping[str, Tensor], counts: Tensor, rng: Rng) -> dict[str, Tensor]: ...


def draw_state(prior: WeightsPrior, chains: int, groups: int, rng: Rng) -> dict[str, Tensor]:
    """`draw_weights`, with a check of its form."""
    state, method = prior.draw_weights(chains, groups, rng), f"{type(prior).__name__}.draw_weights"
    if not isinstance(state, Mapping) or LOG_WEIGHTS not in state:
        raise InputError(f"{method} must return a dict of tensors, with one called {LOG_WEIGHTS!r}.")
    for name, entry in state.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in (*_OF_THE_ITEMS, *_TRACES) or name[0] == "_":
            raise InputError(f"{method} cannot call an entry {name!r}. Choose another name.")
        if not isinstance(entry, Tensor) or entry.shape[:1] != (chains,):
            raise InputError(f"{method} must give {name!r} as a tensor whose first axis is the {chains} chains.")
    log_weights = state[LOG_WEIGHTS]
    if log_weights.ndim != 3 or log_weights.shape[1] != groups or log_weights.dtype != torch.float64:
        raise InputError(
            f"{method} must give {LOG_WEIGHTS} in float64 as [chain, group, atom], here [{chains}, {groups}, any], "
            f"not in {log_weights.dtype} as {list(log_weights.shape)}."
        )
    return dict(state)


def update_state(prior: WeightsPrior, state: Mapping[str, Tensor], counts: Tensor, rng: Rng) -> dict[str, Tensor]:
    """`update_weights`, likewise."""
    new = prior.update_weights(dict(state), counts, rng)
    if not isinstance(new, Mapping) or _layout(new) != _layout(state):
        found = _layout(new) if isinstance(new, Mapping) else repr(new)
        raise InputError(f"{type(prior).__name__}.update_weights must return {_layout(state)}, not {found}.")
    return dict(new)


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
    """Blocked Gibbs sampling: the user's step given the labels, then the atoms, and then the labels."""

    period = 1

    def __init__(self, items: GroupedItems, prior: WeightsPrior) -> None:
        self.items, self.prior, self.rows, self.latent = items, prior, items.rows, items.latent
        example = draw_state(prior, 2, self.rows.groups, Rng(0, device=self.rows.device))
        self.entries, self.slots = list(example), example[LOG_WEIGHTS].shape[2]
        self.state_type = namedtuple("MixtureState", [*_OF_THE_ITEMS, *example])  # type: ignore[misc]
        self.compiled, self.trace_axes = self.rows.compiled, {LOG_WEIGHTS: None, FILLED: None}
        self.chain_bytes = items.chain_bytes(self.slots) + sum(entry.nbytes for entry in example.values())

    def start(self, chains: int, rng: Rng) -> Any:
        labels = starting_labels(self.items.coordinates, self.slots, chains, rng)
        offsets = self.latent.start(chains, rng)
        drawn = passes.allocation_of(self.latent.rows(offsets), labels, self.slots)
        return self.state_type(*drawn, offsets, **draw_state(self.prior, chains, self.rows.groups, rng))

    def sweep(self, state: Any, rng: Rng, phase: Phase) -> Any:
        of_prior = update_state(self.prior, self._of_prior(state), state.counts, rng)
        atoms = self.items.family.draw(state.statistics, rng)
        offsets = self.latent.draw(state.offsets, atoms, state.labels, rng, phase.effort)
        log_weights = of_prior[LOG_WEIGHTS].clamp(min=LOG_ZERO)
        drawn = self.latent.draw_labels(self.latent.seen(offsets), offsets, atoms, log_weights, rng, phase.effort)
        return self.state_type(*drawn, **of_prior)

    def observe(self, state: Any) -> tuple[Draws, Tensor]:
        labels = self.rows.kept_labels(state.labels, self.slots)
        traces = {name: entry for name, entry in self._of_prior(state).items() if entry.ndim == 1}
        traces |= self.latent.traces(state.offsets)
        return Draws({"observations": labels}, traces | {LOG_WEIGHTS: state.log_weights.float()}), state.log_densities

    def _of_prior(self, state: Any) -> dict[str, Tensor]:
        return {name: getattr(state, name) for name in self.entries}


def posterior(items: GroupedItems, prior: WeightsPrior, some: Draws, every: Draws, rng: Rng) -> GroupedPosterior:
    log_weights = some.traces[LOG_WEIGHTS]
    entries = draw_state(prior, 2, items.rows.groups, Rng(0))
    hyperparameters = {name: some.traces[name] for name, entry in entries.items() if entry.ndim == 1}

    def kept_weights(block: slice, counts: Tensor) -> tuple[Tensor, Tensor]:
        return log_weights[block].double(), torch.ones_like(counts[:, :1])

    found = GroupedPosterior(items, some, every, log_weights.shape[2], hyperparameters, kept_weights, rng)
    found.why_no_new_groups = "the model does not say what weights a new group has"
    return found
