"""The tRPM's prior on a sequence of partitions (Page, Quintana and Dahl, 2022, equations 4, 6 and 10).

Labels persist: a unit that `stays` keeps its label. Under the Chinese restaurant process, the clusters take any of the
`size` slots with equal probability. `labels` and `stays` are [batch, time, unit], and nothing stays at the first time.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpart.data.variables import Variables
from torchpart.kernels.gaussian import Gaussian
from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.labels import restaurant_prior
from torchpart.priors.weights import draw_probability
from torchpart.settings import Beta

MOST_LOG_SIMILARITY = 100.0
"""A place's score is kept within this of 0, so that its products with densities stay clear of zero."""


class Places:
    """The units' coordinates, and the similarity g of equation 11: their density as one Gaussian cluster."""

    def __init__(
        self, coordinates: Tensor, freedom: float, every: bool, concentration: float, device: torch.device
    ) -> None:
        self.centre = coordinates.mean(0)
        self.spread = coordinates.std(0)
        self.concentration = concentration
        self.standardised = z = (coordinates - self.centre) / self.spread
        kernel = Gaussian(mean=0.0, mean_precision=1.0, degrees_of_freedom=freedom, scale=1.0)
        self.family = kernel.checked_family(Variables(["x", "y"], z, {}, standardize=False), device)
        self.features, self.freedom, self.every = self.family.features(z.to(device)), freedom, every
        # What a unit's place is expected to score: its density if it joins all the others, or else stands alone.
        whole = self.features.sum(0)
        marginal = self.family.log_marginal
        others = len(z) - 1
        joined = marginal(whole) - marginal(whole - self.features) + math.log(others)
        alone = marginal(self.features) + math.log(concentration)
        self.log_expected = torch.logaddexp(joined, alone) - math.log(others + concentration)  # [unit]

    def sums(self, labels: Tensor, counted: Tensor, size: int) -> Tensor:
        """[..., slot, feature], of the units that are `counted`."""
        features = (self.features * counted[..., None]).flatten(0, -3)
        return sum_rows(features, labels.flatten(0, -2), size).unflatten(0, labels.shape[:-1])

    def log_new(self, sums: Tensor, coordinates: Tensor) -> Tensor:
        """[draw, unit, slot]: the score of new places in clusters with these `sums` [draw, slot, feature]."""
        features, marginal = self.family.features((coordinates - self.centre) / self.spread), self.family.log_marginal
        whole = self.features.sum(0)
        count = len(self.features)
        joined = marginal(whole + features) - marginal(whole) + math.log(count)
        expected = torch.logaddexp(joined, marginal(features) + math.log(self.concentration))
        score = marginal(sums[:, None] + features[:, None]) - marginal(sums)[:, None]
        return score - (expected - math.log(count + self.concentration))[:, None]

    def log_predictive(self, sums: Tensor, unit: int) -> Tensor:
        before, after = self.family.log_marginal(torch.stack([sums, sums + self.features[unit]]))
        return after - before - self.log_expected[unit]


@dataclass(frozen=True)
class TemporalPrior:
    size: int
    concentration: float  # M
    persistence: float | Beta  # α
    per: str  # model, time or unit
    places: Places | None = None

    def draw_persistence(self, stays: Tensor, rng: Rng, counted: bool = True) -> Tensor:
        """α, in a shape that broadcasts against `stays[:, 1:]`; from its prior unless those are `counted`."""
        axes = {"model": (1, 2), "time": (2,), "unit": (1,)}[self.per]
        stayed, moved = (events.sum(axes, keepdim=True).double() * counted for events in (stays[:, 1:], ~stays[:, 1:]))
        return draw_probability(self.persistence, stayed, moved, rng)

    def predictive(self, counts: Tensor) -> Tensor:
        """A further unit's chance of each slot."""
        empty = counts == 0
        weights = torch.where(empty, self.concentration / empty.sum(-1, keepdim=True).double(), counts)
        return weights / (counts.sum(-1, keepdim=True) + self.concentration)

    def log_steps(self, labels: Tensor, stays: Tensor) -> Tensor:
        """[batch, time]: the log probability of each time's labels given those of the units that stay."""
        counted = torch.stack([torch.ones_like(stays), stays])
        counts = count_labels(torch.where(counted, labels, self.size), self.size + 1)[..., :-1]
        logs = restaurant_prior(math.log(self.concentration), self.size).log_density(counts.reshape(-1, 1, self.size))
        logs = logs.view(counts.shape[:-1]) - (counts.sum(-1) + self.concentration).lgamma()
        if (places := self.places) is not None:
            times = slice(None if places.every else 1)
            sums = places.sums(labels.expand_as(counted)[:, :, times], counted[:, :, times], self.size)
            expected = counted[:, :, times].double() @ places.log_expected
            logs[:, :, times] += places.family.log_marginal(sums).sum(-1) - expected
        return logs[0] - logs[1]

    def draw_next(self, labels: Tensor, stays: Tensor, rng: Rng) -> Tensor:
        """The next time's labels [batch, unit]. The units that do not stay are seated one by one.

        With places at every time, each takes its predictive law given those before, which is not quite the joint.
        """
        labels, counts = labels.clone(), count_labels(torch.where(stays, labels, self.size), self.size + 1)[:, :-1]
        places = self.places if self.places and self.places.every else None
        sums = places.sums(labels, stays, self.size) if places else None
        for unit in range(labels.shape[1]):
            logits = self.predictive(counts).log()
            if places and sums is not None:
                logits += places.log_predictive(sums, unit)
            labels[:, unit] = torch.where(stays[:, unit], labels[:, unit], rng.categorical(logits))
            seated = one_hot(labels[:, unit], self.size) * ~stays[:, unit, None]
            counts += seated
            if places and sums is not None:
                sums += seated[..., None] * places.features[unit]
        return labels

    def draw(self, batch: int, times: int, units: int, rng: Rng) -> Tensor:
        stays = torch.zeros(batch, times, units, dtype=torch.bool, device=rng.device)
        stays[:, 1:] = rng.uniform(stays[:, 1:].shape) < self.draw_persistence(stays, rng, counted=False)
        labels = [torch.zeros_like(stays[:, 0], dtype=torch.int64)]
        for stays_now in stays.unbind(1):
            labels.append(self.draw_next(labels[-1], stays_now, rng))
        return torch.stack(labels[1:], 1)
