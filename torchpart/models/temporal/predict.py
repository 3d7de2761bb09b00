"""A new unit's path in the tRPM, and its values along it."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchpart.data.new import NewUnits
from torchpart.models.summaries.base import BySlice, Predicted, over_a_tree
from torchpart.models.temporal.normal import MOST_ETA, NormalLayers
from torchpart.ops.batch import sum_rows
from torchpart.ops.paths import seating
from torchpart.ops.random import Rng
from torchpart.ops.tree import Tree
from torchpart.priors.temporal import TemporalPrior

FIXED_POINT_STEPS = 5
"""Each unit's chance of staying depends on the others', so they are worked out in turn this many times."""
SETTLING_STEPS, ETA_OFFERS = 25, 8
"""Of Gibbs sampling for new units with an autoregression. In each, η is chosen from itself and draws from its prior."""


def predict_paths(
    prior: TemporalPrior, labels: Tensor, fitted: Tensor, persistence: Tensor, new: NewUnits, evidence: BySlice
) -> Iterator[Predicted]:
    """The weights are those of the sampler's paths. Who else stays is not kept with the `labels` [draw, time, unit],
    so each unit counts by its chance of staying. `fitted` is the data's α, and `persistence` the `new` units'.
    """
    draws, times, count = labels.shape
    places, ones = prior.places, torch.ones(count, 1, dtype=torch.float64)
    coordinates = new.coordinates() if places else None

    def sums(time: int, weights: Tensor) -> Tensor:
        return sum_rows(weights[..., None] * (ones if places is None else places.features), labels[:, time], prior.size)

    everyone, staying = [sums(time, ones.T.expand(draws, -1)) for time in range(times)], {}
    for time in range(1, times):
        alpha = fitted.expand(draws, times - 1, count)[:, time - 1]
        same = labels[:, time] == labels[:, time - 1]
        chance = same * alpha
        for _ in range(FIXED_POINT_STEPS):
            sizes = sums(time, chance)[..., 0].gather(1, labels[:, time]) - chance
            share = torch.where(sizes > 0.5, sizes, prior.concentration / prior.size)
            share = share / (chance.sum(1, keepdim=True) - chance + prior.concentration)
            chance = same * alpha / (alpha + (1 - alpha) * share)
        staying[time] = sums(time, chance)

    def chances(cluster_sums: Tensor, block: slice, time: int) -> Tensor:
        sizes = cluster_sums[..., 0].where(cluster_sums[..., 0] > 0.5, 0)
        weights = seating(sizes, prior.concentration)[:, None]
        if places is None or coordinates is None or (time and not places.every):
            return weights
        return weights * places.log_new(cluster_sums, coordinates[block]).exp()

    def transition(block: slice, time: int) -> Tensor:
        seated = chances(everyone[time], block, time)
        if not time:
            return seated[:, :, None]
        alpha = persistence.expand(draws, times - 1, 1)[:, time - 1, :, None]
        return ((1 - alpha) * seated)[:, :, None] + (alpha * seated / chances(staying[time], block, time)).diag_embed()

    chain = Tree([str(time) for time in range(times)], None, labels.device)
    width = draws * times * prior.size * (prior.size if places else 4)
    return over_a_tree(chain, len(new.units), width, evidence, transition)


def eta_from_prior(layers: NormalLayers, shape: Sequence[int], rng: Rng) -> Tensor:
    first, second = rng.uniform((2, *shape))
    return ((first / second).log() * layers.kernel.ar_scale / 2).tanh().clamp(-MOST_ETA, MOST_ETA)


class NewSeries:
    """New units' values under `hierarchical_normal`, in z. Its tensors are [draw, unit, time], and η [draw, unit]."""

    def __init__(
        self, layers: NormalLayers, means: Tensor, sd: Tensor, observed: Tensor, labels: Tensor, eta: Tensor, rng: Rng
    ) -> None:
        """The clusters' `means` and `sd` are [draw, time, slot]. Each gap is drawn given the values before it."""
        self.layers, self.means, self.sd, self.observed = layers, means, sd, observed
        self.labels, self.eta, self.rng = labels, eta, rng
        self.z = layers.scaling(observed).nan_to_num().repeat(len(labels), 1, 1)
        self._draw_gaps(given_the_next=False)

    def values(self) -> Tensor:
        return self.layers.scaling.invert(self.z).where(self.observed.isnan(), self.observed)

    def settle(self, draw_paths: Callable[[Rng, Tensor], Tensor]) -> None:
        """Gibbs sampling of η, the labels and the gaps, which an autoregression ties to one another."""
        for _ in range(0 if self.observed.isnan().all() else SETTLING_STEPS):
            offered = torch.cat([self.eta[None], eta_from_prior(self.layers, (ETA_OFFERS, *self.eta.shape), self.rng)])
            logs = self._log_densities(offered, *(own[..., None] for own in self._of_labels())).sum((-2, -1))
            self.eta = offered.gather(0, self.rng.categorical(logs.movedim(0, -1).contiguous())[None])[0]
            self.labels = draw_paths(self.rng, self._log_densities(self.eta, self.means[:, None], self.sd[:, None]))
            self._draw_gaps(given_the_next=True)

    def _of_labels(self) -> tuple[Tensor, Tensor]:
        return self.means.gather(2, self.labels.mT).mT, self.sd.gather(2, self.labels.mT).mT

    def _log_densities(self, eta: Tensor, means: Tensor, sd: Tensor) -> Tensor:
        """[..., time, slot], up to a constant."""
        carried = eta[..., None] * self.layers.later[:, 0]
        residuals = self.z - carried * (self.z.roll(1, 2) - self.layers.origin)
        sd = sd * (1 - carried**2).sqrt()[..., None]
        return -sd.log() - ((residuals[..., None] - means) / sd).square() / 2

    def _draw_gaps(self, given_the_next: bool) -> None:
        z, eta, origin = self.z, self.eta, self.layers.origin
        means, sd = self._of_labels()
        precisions = 1 / (sd.square() * (1 - eta[..., None].square() * self.layers.later[:, 0]))
        for time in self.observed.isnan().any(0).nonzero()[:, 0].tolist():
            precision = precisions[..., time]
            pull = precision * (means[..., time] + bool(time) * eta * (z[..., time - 1] - origin))
            if given_the_next and time + 1 < z.shape[2]:
                pull += precisions[..., time + 1] * eta * (z[..., time + 1] - means[..., time + 1] + eta * origin)
                precision = precision + precisions[..., time + 1] * eta.square()
            drawn = pull / precision + self.rng.normal(pull.shape) * precision.rsqrt()
            z[..., time] = drawn.where(self.observed[:, time].isnan(), z[..., time])
