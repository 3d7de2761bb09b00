"""The priors on the partition of a few groups by location, and draws from their posteriors (Franzolini et al., 2023).

Groups in one cluster share a location θ ~ N(0, `variance`). Group j's likelihood is
exp(linear_j θ - precision_j θ² / 2), so the locations integrate out.
`evidence` is [batch, group, (linear, precision)].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import gammaln, logsumexp
from torch import Tensor

from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.draws import restaurants
from torchpart.priors.weights import draw_log_step
from torchpart.settings import Gamma

KINDS = ("ordered", "dp", "uniform")


@dataclass(frozen=True)
class LocationPrior:
    """`dp` is the Chinese restaurant process (equation 7). `ordered` is the same kept to runs of neighbouring groups
    (equation 8), and `uniform` gives all such partitions the same probability.
    """

    kind: str
    groups: int
    concentration: float | Gamma  # ω
    device: torch.device

    def draw_partition(self, clusters: Tensor, evidence: Tensor, variance: Tensor, omega: Tensor, rng: Rng) -> Tensor:
        """New labels [batch, group]. `variance` and `omega` are [batch]."""
        if self.kind == "dp":
            return self._scan(clusters, evidence, variance, omega, rng)
        return self._draw_runs(evidence, variance, omega, rng)

    def draw_prior(self, omega: Tensor, rng: Rng) -> Tensor:
        if self.kind == "dp":
            return restaurants(torch.zeros(len(omega), self.groups, dtype=torch.int64), omega[:, None], rng)
        blocks = omega.split(max(1, 2**22 // self.groups**2))
        drawn = [self._draw_runs(block.new_zeros(len(block), self.groups, 2), block, block, rng) for block in blocks]
        return torch.cat(drawn)

    def draw_locations(self, clusters: Tensor, evidence: Tensor, variance: Tensor, rng: Rng) -> Tensor:
        """Each group's location."""
        linear, precision = sum_rows(evidence, clusters, self.groups).unbind(-1)
        precision = precision + 1 / variance[:, None]
        return ((linear + precision.sqrt() * rng.normal(linear.shape)) / precision).gather(1, clusters)

    def draw_concentration(self, clusters: Tensor, omega: Tensor, rng: Rng) -> Tensor:
        """A Metropolis step on log ω [chain], given the partitions [chain, response, group] that share it."""
        if not isinstance(prior := self.concentration, Gamma):
            return omega
        occupied = (count_labels(clusters, self.groups) > 0).sum((1, 2))
        step = draw_log_step(prior, occupied - clusters.shape[1], rng)
        log_omega = torch.stack([omega.log(), (omega.log() + step).clamp(min=-200)])
        log_density = (prior.shape + occupied) * log_omega - prior.rate * log_omega.exp()
        log_density -= clusters.shape[1] * self.log_normaliser(log_omega)
        return torch.where(rng.accept(log_density[1] - log_density[0]), log_omega[1].exp(), omega)

    def log_normaliser(self, log_omega: Tensor) -> Tensor:
        """The log of Σ ω^k Π (size - 1)! over the partitions that the prior allows."""
        if self.kind == "dp":
            return (log_omega.exp() + self.groups).lgamma() - log_omega.exp().lgamma()
        powers = torch.arange(1, self.groups + 1, device=self.device)
        return (self._log_coefficients + powers * log_omega[..., None]).logsumexp(-1)

    @cached_property
    def _log_coefficients(self) -> Tensor:
        """Of ω, ω², ... in the ordered prior's normaliser, by the recursion over where the last run starts."""
        table = np.full((self.groups + 1, self.groups + 1), -np.inf)  # [groups so far, runs]
        table[0, 0] = 0
        for end in range(1, self.groups + 1):
            table[end, 1:] = logsumexp(table[:end, :-1] + gammaln(end - np.arange(end))[:, None], 0)
        return torch.from_numpy(table[-1, 1:]).to(self.device)

    def _draw_runs(self, evidence: Tensor, variance: Tensor, omega: Tensor, rng: Rng) -> Tensor:
        """The whole partition, exactly: sum forward over where the last run starts, then draw the runs backward."""
        place = torch.arange(self.groups, device=self.device)
        lengths = place[:, None] - place + 1  # [last, first]
        running = evidence.cumsum(1)
        scores = _log_evidence(running[:, :, None] - (running - evidence)[:, None], variance[:, None, None])
        if self.kind == "ordered":
            scores = scores + omega.log()[:, None, None] + lengths.double().lgamma()
        scores = scores.masked_fill(lengths < 1, -torch.inf)
        forward = torch.zeros_like(evidence[..., 0])  # the log sum over partitions of the groups before each
        for last in range(self.groups - 1):
            forward[:, last + 1] = (scores[:, last] + forward).logsumexp(1)
        # Draw a first group for every possible last one, then follow those that are reached.
        first = rng.categorical(scores + forward[:, None])
        clusters = first.clone()
        for group in range(self.groups - 2, -1, -1):
            clusters[:, group] = torch.where(clusters[:, group + 1] <= group, clusters[:, group + 1], first[:, group])
        return clusters

    def _scan(self, clusters: Tensor, evidence: Tensor, variance: Tensor, omega: Tensor, rng: Rng) -> Tensor:
        """Each group in turn, from its full conditional."""
        members, variance = one_hot(clusters, self.groups), variance[:, None]
        for group in range(self.groups):
            members[:, group] = 0
            others = members.mT @ evidence
            sizes = members.sum(1)
            empty = sizes == 0
            prior = torch.where(empty, omega[:, None] / empty.sum(1, keepdim=True), sizes).log()
            joined = _log_evidence(others + evidence[:, group, None], variance) - _log_evidence(others, variance)
            members[:, group] = one_hot(rng.categorical(prior + joined), self.groups)
        return members.argmax(2)


def _log_evidence(evidence: Tensor, variance: Tensor) -> Tensor:
    linear, precision = evidence.unbind(-1)
    inflation = 1 + variance * precision.clamp(min=0)
    return (variance * linear.square() / inflation - inflation.log()) / 2
