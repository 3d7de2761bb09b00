"""The LSBP's move between modes: it reverses a run of clusters, splits one of them or merges two, or does both.

Overlapping clusters divide their rows in a way that suits their order and their number. So the run's atoms and sticks
are fitted again, and drawn from about that optimum (Tjelmeland and Hegstad, 2001). The labels are summed out.

A fit only shapes a proposal, so it can be rough. It is made on a table whose rows are pooled into a few cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.kernels.family import Family
from torchpart.ops.batch import gather_rows, sum_rows
from torchpart.ops.kmeans import kmeans, nearest
from torchpart.ops.mixture import Allocation, Expectation
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.logistic import Logistic, Normal, stick_weights, stops_and_arrivals

THERE, HERE = 0, 1
"""The two ends of a jump, which are fitted in one batch: where it leads, and where it starts."""
REVERSING_CHANCE = 0.75
"""That a split or a merge also reverses its run."""
ADAPTING_EM_STEPS = 8
"""The fewest while the chains adapt. An exact jump may take fewer: it needs only the difference between the two fits,
which settles sooner than either does."""
MOMENTUM = 0.8
"""Each step goes on by this share of the last change."""
SETTLED = 0.1
"""It does so only for clusters whose rows' mean log density changed by less than this. Others could overshoot."""
SIZEABLE = 0.1
"""A run begins and ends at any clusters of this weight alike, and at lighter ones less often."""
LAUNCH_ROWS = 10
"""The halves of a split begin as two draws of the cluster's atom, as if it had at most this many rows."""
LEAST_WEIGHT = 1e-12
POOLED_CELLS = 32
"""A continuous covariate gives each row a cell of its own, and a step of a fit costs in proportion to the cells.
These are two for each of the usual clusters. Twice as many have no more jumps accepted."""


class Kind(NamedTuple):
    resizes: bool  # whether it may split or merge
    coverage_power: int  # a run's chance grows as this power of its weight
    em_steps: int


LONG_RUNS = Kind(resizes=True, coverage_power=4, em_steps=5)
"""Sticks take the clusters from one side of the covariates to the other, so mirror images of an order compete."""
ANY_RUNS = Kind(resizes=False, coverage_power=0, em_steps=12)
"""So do the orders of clusters that overlap. These need many steps to divide their rows anew."""


class Point(NamedTuple):
    atoms: Tensor  # [chain, place, feature]
    sticks: Tensor  # [chain, place but the last, column]


class Outcome(NamedTuple):
    point: Point
    log_weights: Tensor
    allocation: Allocation
    log_ratio: Tensor  # [chain], of Metropolis and Hastings


class Run(NamedTuple):
    """The places that a jump draws afresh, as seen from one of its two ends. Each field is [chain, 1]."""

    first: Tensor
    last: Tensor
    growth: Tensor  # of the run, on the way to the other end: -1, 0 or 1

    def from_the_other_end(self) -> "Run":
        return Run(self.first, self.last + self.growth, -self.growth)

    def covers(self, places: int) -> Tensor:
        """[chain, place]. Where the run grows, the later places move up, so the last one goes too."""
        place = torch.arange(places, device=self.first.device)
        return (self.first <= place) & (place <= self.last) | (self.growth > 0) & (place == places - 1)


class Proposal(NamedTuple):
    statistics: Tensor  # those of the atoms' posteriors
    sticks: Normal

    def end(self, end: int) -> "Proposal":
        return Proposal(self.statistics[:, end], Normal(*(part[:, end] for part in self.sticks)))


class Table(NamedTuple):
    """Rows in cells, with the sticks' regression on the cells' covariates."""

    rows: Rows
    regression: Logistic

    def log_weights(self, sticks: Tensor) -> Tensor:
        return stick_weights(self.regression, sticks)

    def expect(self, point: Point) -> Expectation:
        return passes.expect(self.rows, point.atoms, self.log_weights(point.sticks))

    def pooled(self, covariates: Tensor) -> "Table":
        """The first chain's rows, in cells that k-means finds. Each cell has the mean of its rows' covariates.

        The `covariates` are [row, column], on the CPU and in the order of the user's table.
        """
        rows, cells = self.rows, torch.tensor([min(POOLED_CELLS, self.rows.groups)])
        points = ((covariates - covariates.mean(0)) / covariates.std(0))[None]
        centres = kmeans(points, cells, Rng(0).uniform((1, int(cells))))
        cell = nearest(points, centres, cells)[0].unique(return_inverse=True)[1]
        features, design = rows.stacked[0][rows.position], self.regression.design[rows.in_table_order(rows.group)]
        pooled = Rows(features, cell, lambda features: features, Placement(rows.device, rows.dtype))
        sums = sum_rows(design[None], cell.to(rows.device)[None], pooled.groups)[0]
        return Table(pooled, self.regression._replace(design=sums / sums[:, :1]))  # the first column is of ones


@dataclass(frozen=True)
class Jump:
    family: Family
    table: Table
    pooled: Table
    kind: Kind

    def propose(self, old: Point, rng: Rng, is_exact: bool) -> Outcome:
        """A new point, with labels drawn at it.

        Unless it `is_exact`, the old point too is fitted and drawn afresh, where it stands. The ratio then estimates
        that of the two modes' probabilities, so a chain soon leaves a start in a lesser one.
        """
        slots = old.atoms.shape[1]
        growth = (rng.integers(3, (len(old.atoms), 1)) - 1) * self.kind.resizes
        ends = rng.categorical(self._log_chances_of_runs(old, growth))[:, None]
        old_run = Run(ends // slots, ends % slots, growth)
        new_run = old_run.from_the_other_end()
        links = _links(old_run, slots, rng)

        if is_exact:
            old_weights = self.table.log_weights(old.sticks)
            forward = self._displaced(old, old_weights, links, old_run, rng)
        else:
            fits = self._fitted(old, links, old_run, max(self.kind.em_steps, ADAPTING_EM_STEPS), rng)
            forward, backward = fits.end(THERE), fits.end(HERE)
        new = self._drawn(forward, new_run, _carried(old, links), rng)
        rows, new_weights = self.table.rows, self.table.log_weights(new.sticks)
        if is_exact:
            backward = self._displaced(new, new_weights, links.mT, new_run, rng)
        else:
            old = self._drawn(backward, old_run, old, rng)
            old_weights = self.table.log_weights(old.sticks)
        drawn = passes.draw(rows, new.atoms, new_weights, rng.uniform((len(new.atoms), rows.count)))
        gain = (drawn.log_densities - passes.log_densities(rows, old.atoms, old_weights)).sum(1)
        log_ratio = gain + self._log_weight(new, new_run, forward) - self._log_weight(old, old_run, backward)
        return Outcome(new, new_weights, drawn, log_ratio)

    def _log_chances_of_runs(self, point: Point, growth: Tensor) -> Tensor:
        """[chain, first place × last place]. At one end of the jump or the other, a run has two places or more."""
        weights = self.pooled.log_weights(point.sticks).exp().mean(1).clamp(min=LEAST_WEIGHT)
        of_ends, totals = weights.clamp(max=SIZEABLE).log(), weights.cumsum(1)
        covered = (totals[:, None] - (totals - weights)[:, :, None]).clamp(min=LEAST_WEIGHT)
        logits = of_ends[:, :, None] + of_ends[:, None] + self.kind.coverage_power * covered.log()
        place = torch.arange(weights.shape[1], device=weights.device)
        further_last = (place + growth.clamp(min=0))[:, None]
        is_run = (place[:, None] < further_last) & (further_last < len(place))
        return logits.where(is_run, -torch.inf).flatten(1).log_softmax(1)

    def _displaced(self, start: Point, start_weights: Tensor, links: Tensor, run: Run, rng: Rng) -> Proposal:
        """A Gibbs step from the point that lies as far from the other end's fit as the `start` does from its own.

        Given the labels, a proposal is narrower than the posterior. About the fit itself, the way back would then
        seldom reach a `start` that lies far out, and the jump would be refused.
        """
        fits = self._fitted(start, links, run, self.kind.em_steps, rng)
        atoms, sticks = self._estimate(fits, *_kept_and_covered(start, links, run))
        log_weights = self.table.log_weights(sticks)
        means = links / links.sum(2, keepdim=True).clamp(min=1)
        atoms = atoms[:, THERE] + means @ (start.atoms - atoms[:, HERE])
        moved = (start_weights - log_weights[:, HERE]) @ means.mT
        statistics, counts, _ = passes.expect(self.table.rows, atoms, log_weights[:, THERE] + moved)
        return Proposal(statistics, self.table.regression.newton(sticks[:, THERE], *stops_and_arrivals(counts)))

    def _estimate(self, fits: Proposal, kept: Tensor, in_run: Tensor) -> Point:
        """The fitted means, with the `kept` atoms outside the run."""
        return Point(self.family.expectations(fits.statistics)[0].where(in_run, kept), fits.sticks.mean)

    def _fitted(self, start: Point, links: Tensor, run: Run, steps: int, rng: Rng) -> Proposal:
        """[chain, end, ...]: by variational EM, at the other end of the `links`, and at the `start`'s own."""
        regression, at_start = self.pooled.regression, self.pooled.expect(start)
        shares = links / links.sum(1, keepdim=True).clamp(min=1)
        statistics = torch.stack([shares @ at_start.statistics, at_start.statistics], 1)
        counts = torch.stack([at_start.counts @ shares.mT, at_start.counts], 1)
        fits = Proposal(statistics, regression.laplace(*stops_and_arrivals(counts)))
        fixed = _kept_and_covered(start, links, run)

        def step(point: Point, fits: Proposal) -> Proposal:
            found = self.pooled.expect(Point(*(part.flatten(0, 1) for part in point)))
            statistics, counts = (part.unflatten(0, (-1, 2)) for part in found[:2])
            return Proposal(statistics, regression.newton(fits.sticks.mean, *stops_and_arrivals(counts)))

        point = self._estimate(fits, *fixed)
        there = statistics[:, THERE]
        halves = self.family.draw(there * (LAUNCH_ROWS / there[..., :1].clamp(min=LAUNCH_ROWS)), rng)
        launch = halves.where((shares == 0.5).any(2, keepdim=True), point.atoms[:, THERE])
        fits = step(point._replace(atoms=torch.stack([launch, point.atoms[:, HERE]], 1)), fits)
        for _ in range(steps - 1):
            last, point = point, self._estimate(fits, *fixed)
            gain = torch.linalg.vecdot(point.atoms - last.atoms, fits.statistics)[..., None]
            momentum = MOMENTUM * (gain.abs() < SETTLED * fits.statistics[..., :1]).double()
            atoms = point.atoms.lerp(last.atoms, -momentum)
            fits = step(Point(atoms, point.sticks.lerp(last.sticks, -momentum[:, :, :-1])), fits)
        return fits

    def _drawn(self, proposal: Proposal, run: Run, kept: Point, rng: Rng) -> Point:
        fresh = Point(self.family.draw(proposal.statistics, rng), proposal.sticks.draw(rng))
        parts = zip(fresh, kept, strict=True)
        return Point(*(part.where(run.covers(part.shape[1])[..., None], rest) for part, rest in parts))

    def _log_weight(self, point: Point, run: Run, proposal: Proposal) -> Tensor:
        """The prior of the `run` over its `proposal`, times the chance of choosing it at this `point`."""
        slots = point.atoms.shape[1]
        of_atoms = self.family.log_marginal(proposal.statistics) - torch.linalg.vecdot(point.atoms, proposal.statistics)
        of_sticks = self.table.regression.log_prior(point.sticks) - proposal.sticks.log_density(point.sticks)
        of_choice = self._log_chances_of_runs(point, run.growth).gather(1, run.first * slots + run.last)[:, 0]
        return (of_atoms * run.covers(slots)).sum(1) + (of_sticks * run.covers(slots - 1)).sum(1) + of_choice


def _links(run: Run, slots: int, rng: Rng) -> Tensor:
    """[chain, new place, old place]: 1 where the new cluster comes from the old. The way back has the transpose."""
    first, last, growth = run
    place, new_last = torch.arange(slots, device=first.device), last + growth
    pair = first + (rng.uniform(first.shape) * (last.minimum(new_last) - first + 1)).long()  # the first of its places
    is_reversed = (growth == 0) | (rng.uniform(first.shape) < REVERSING_CHANCE)
    new = torch.where(is_reversed & (first <= place) & (place <= new_last), first + new_last - place, place)
    # At each end, the places are numbered as they would be with the pair as one.
    new, old = new - ((growth > 0) & (new > pair)).long(), place - ((growth < 0) & (place > pair)).long()
    return (new[:, :, None] == old[:, None]).double()


def _carried(point: Point, links: Tensor) -> Point:
    """At the new places. It means nothing at those that the run covers."""
    source, sticks = links.argmax(2), point.sticks.shape[1]
    return Point(gather_rows(point.atoms, source), gather_rows(point.sticks, source[:, :sticks].clamp(max=sticks - 1)))


def _kept_and_covered(start: Point, links: Tensor, run: Run) -> tuple[Tensor, Tensor]:
    """[chain, end, place, ...]: the atoms that a fit keeps, and whether the run covers each place."""
    slots = links.shape[1]
    kept = torch.stack([_carried(start, links).atoms, start.atoms], 1)
    return kept, torch.stack([run.from_the_other_end().covers(slots), run.covers(slots)], 1)[..., None]
