"""The tRPM's sampler under a conjugate kernel, and what it shares with the one under `hierarchical_normal`."""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpart.data.panel import PanelData
from torchpart.models.base import Draws, Phase, Sampler
from torchpart.models.starts import starting_labels
from torchpart.models.temporal import paths, paths_compiled
from torchpart.models.temporal.moves import split_merge_runs, swap_onwards
from torchpart.models.views import Views
from torchpart.ops.random import Rng
from torchpart.priors.temporal import TemporalPrior
from torchpart.settings import Beta

State = TypeVar("State", bound=tuple[Any, ...])


class TemporalSampler(Sampler[State]):
    def __init__(self, data: PanelData, prior: TemporalPrior, device: torch.device) -> None:
        self.prior, self.compiled = prior, device.type == "cpu"
        self.times, self.units = data._names, [str(unit) for unit in data._units.iloc[:, 0]]
        entries = {"time": self.times[1:], "unit": self.units}
        self.trace_axes = {"filled": None, **({"persistence": entries[prior.per]} if prior.per in entries else {})}

    def start_paths(self, points: Tensor, chains: int, rng: Rng) -> tuple[Tensor, Tensor, Tensor]:
        """Labels, stays and persistence: one k-means partition of `points` [time, unit, coordinate] for all times."""
        labels = starting_labels(points.transpose(0, 1).flatten(1), min(self.prior.size, 8), chains, rng)
        stays = torch.zeros(chains, *points.shape[:2], dtype=torch.bool, device=rng.device)
        persistence = self.prior.draw_persistence(stays, rng, counted=False)
        stays[:, 1:] = rng.uniform(stays[:, 1:].shape) < persistence
        return labels[:, None].repeat(1, len(points), 1), stays, persistence

    def draw_paths(
        self, labels: Tensor, stays: Tensor, persistence: Tensor, likelihood: Tensor | paths.Normal, rng: Rng
    ) -> tuple[Tensor, Tensor, Tensor]:
        uniforms = rng.uniform((len(labels), len(self.units), len(self.times), 2))
        draw = paths_compiled.draw_paths if self.compiled else paths.draw_paths
        return draw(self.prior, labels, stays, persistence.expand(stays[:, 1:].shape), likelihood, uniforms)

    def persistence_trace(self, persistence: Tensor) -> dict[str, Tensor]:
        if not isinstance(self.prior.persistence, Beta):
            return {}
        return {"persistence": persistence.flatten(0 if self.prior.per == "model" else 1).float()}


class Chain(NamedTuple):
    labels: Tensor  # [chain, time, unit]
    stays: Tensor  # likewise: γ
    persistence: Tensor
    filled: Tensor  # [chain, gap]
    log_likelihoods: Tensor  # [chain, time, unit]


class ConjugateGibbs(TemporalSampler[Chain]):
    state_type = Chain

    def __init__(self, data: PanelData, prior: TemporalPrior, views: Views) -> None:
        super().__init__(data, prior, views.device)
        self.views, (self.batch,) = views, views.batches
        self.chain_bytes = views.chain_bytes(prior.size)

    def start(self, chains: int, rng: Rng) -> Chain:
        labels, stays, persistence = self.start_paths(self.batch.coordinates, chains, rng)
        return Chain(
            labels, stays, persistence, self.views.start(chains), torch.zeros_like(labels, dtype=torch.float64)
        )

    def sweep(self, state: Chain, rng: Rng, phase: Phase) -> Chain:
        state = self.swap(state, rng) if phase.sweep % 4 == 2 else self.split_merge(state, rng)
        persistence = self.prior.draw_persistence(state.stays, rng)
        atoms = self.views.draw_atoms(state.labels, state.filled, self.prior.size, rng)
        densities = self.views.log_densities(atoms)
        labels, stays, _ = self.draw_paths(state.labels, state.stays, persistence, densities, rng)
        own = densities.gather(2, labels[:, :, None])[:, :, 0]
        return Chain(labels, stays, persistence, self.views.fill(atoms, labels, rng), own)

    def swap(self, state: Chain, rng: Rng) -> Chain:
        renamed, stays = swap_onwards(self.prior, state.labels, state.stays, state.persistence, rng)
        return state._replace(labels=renamed.gather(2, state.labels), stays=stays)

    def split_merge(self, state: Chain, rng: Rng) -> Chain:
        batch, features = self.batch, self.batch.features(state.filled)
        points = batch.coordinates.expand(len(features), -1, -1, -1)
        new, log_ratio = split_merge_runs(self.prior, state.labels, state.stays, points, batch.present.double(), rng)
        sums = torch.stack([batch.statistics(features, own, self.prior.size) for own in (state.labels, new)])
        before, after = batch.family.log_marginal(sums).sum((2, 3))
        return state._replace(
            labels=torch.where(rng.accept(log_ratio + after - before)[:, None, None], new, state.labels)
        )

    def observe(self, state: Chain) -> tuple[Draws, Tensor]:
        traces = {**self.persistence_trace(state.persistence), "filled": state.filled}
        return Draws({"units": state.labels}, traces), state.log_likelihoods.flatten(1)
