"""The s-HDP's samplers. Every response of every chain is one member of the batch."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.collapsed.predictives.base import Predictive
from torchpart.collapsed.predictives.families import predictive_of
from torchpart.collapsed.predictives.student import SymmetricPredictive
from torchpart.collapsed.rows.engine import Outcome, collapse
from torchpart.collapsed.urns.franchise import FranchiseUrn
from torchpart.data.grouped import GroupedData
from torchpart.kernels.gaussian import Gaussian
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.kernels.scaling import Scaling
from torchpart.moves.sampler import OPEN, Draws, Move, Phase, Sampler, Workload
from torchpart.moves.starts import starting_labels
from torchpart.ops.batch import fieldwise, gather_rows, select, sum_rows
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.hdp import Hdp, TopWeights
from torchpart.priors.locations import LocationPrior
from torchpart.priors.weights import start_value
from torchpart.settings import Gamma

SHIFT_EVERY = 2
JUMP_EVERY, JUMP_TURN = 4, 3
JUMPS_IN_ADAPTATION = 4
"""In every sweep."""
ROWS_FOR_A_REALLOCATION, MOST_REALLOCATIONS = 128, 12
"""In a collapsed sweep. Centred errors overlap entirely, so the larger a group, the more it is held to its atoms."""
STARTING_PAIRS = 4
"""The most that a start has. Centred errors overlap, so a surplus pair is slow to empty."""


class Responses:
    """Each response as z = (y - centre) / unit, in which the locations' prior mean is 0 and the kernel's scale is 1.

    So one kernel serves them all. A missing value has features of 0: a likelihood of 1 under every atom.
    """

    def __init__(
        self, data: GroupedData, centre: Tensor, unit: Tensor, variance: Tensor, kernel: Gaussian, placement: Placement
    ) -> None:
        """The three tensors are [response]. `variance` is that of the locations' prior, in z."""
        assert kernel.mean_precision and kernel.degrees_of_freedom
        device, self.data = placement.device, data
        self.centre, self.unit, self.location_variance = centre.to(device), unit.to(device), variance.to(device)
        values = (data.variables.values - centre) / unit
        self.rows = Rows(values, data.group, lambda values: values[:, :1], placement)
        self.present = (~self.rows.values.isnan()).T.double()  # [response, row]
        self.z = self.rows.values.nan_to_num().T
        one, prior = self.z.new_ones(1), (kernel.mean_precision, kernel.degrees_of_freedom)
        self.family = NormalGamma(["error"], Scaling.identity(device), 0 * one, *prior, one)
        self.count = len(centre)

    def errors(self, locations: Tensor) -> Rows:
        """The rows with the features of their errors, for `locations` [chain × response, group]."""
        errors = (self.z - select(locations, self.rows.group).unflatten(0, (-1, self.count))) * self.present
        features = torch.stack([self.present.expand_as(errors), errors, errors**2], -1)
        return self.rows.with_features(features.flatten(0, 1))


def mirror(atoms: Tensor) -> Tensor:
    """Coefficients or statistics [batch, atom, feature] reflected about 0."""
    return torch.stack([atoms[..., 0], -atoms[..., 1], atoms[..., 2]], -1)


def fold(statistics: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Pool each atom's sums with its mirror image's, which is label atom + size."""
    (plain, mirrored), by_sign = statistics.chunk(2, 1), counts.chunk(2, 2)
    return plain + mirror(mirrored), by_sign[0] + by_sign[1]


def unfold(atoms: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    return torch.cat([atoms, mirror(atoms)], 1), torch.cat([log_weights, log_weights], 2) - math.log(2)


class SymmetricState(NamedTuple):
    """Each field is [chain, response, ...]."""

    labels: Tensor  # [..., row]
    statistics: Tensor  # [..., 2 × atom, feature]
    counts: Tensor  # [..., group, 2 × atom]
    log_densities: Tensor  # [..., row]
    clusters: Tensor  # [..., group]
    locations: Tensor  # [..., group]
    omega: Tensor  # the same for all of a chain's responses
    log_weights: Tensor  # the fields of `TopWeights`
    top_concentration: Tensor
    concentration: Tensor

    @property
    def top(self) -> TopWeights:
        return TopWeights(self.log_weights, self.top_concentration, self.concentration)


class WithParameters(NamedTuple):
    """What the moves within a sweep pass on. The leading axis is every response of every chain."""

    state: SymmetricState
    atoms: Tensor  # [batch, 2 × atom, feature]
    log_weights: Tensor  # [batch, group, 2 × atom]


class SymmetricGibbs(Sampler[SymmetricState]):
    state_type = SymmetricState

    def __init__(self, responses: Responses, hdp: Hdp, prior: LocationPrior) -> None:
        self.responses, self.rows, self.hdp, self.prior = responses, responses.rows, hdp, prior
        self.slots = 2 * hdp.sticks.size
        self.compiled = passes.runs_in_loops("draw", self.rows)
        rows, names = self.rows, responses.data.variables.names
        self.chain_bytes = 8 * len(names) * (30 * rows.count + rows.groups * (20 * self.slots + 10 * rows.groups))
        pairs = [f"{name}, {group}" for name in names for group in responses.data.group_ids]
        by_group = dict.fromkeys(("locations", "concentration"), pairs)
        self.trace_axes = by_group | {"top_concentration": names, "top_log_weights": None}

    def start(self, chains: int, rng: Rng) -> SymmetricState:
        """Every group apart, near its own mean; k-means on the errors' sizes."""
        responses, rows = self.responses, self.rows
        batch = chains * responses.count
        seen = passes.sum_by_group(rows, responses.present).clamp(min=1)
        means = passes.sum_by_group(rows, responses.z) / seen
        spread = ((responses.z - select(means, rows.group)) * responses.present).square().mean(1, keepdim=True)
        locations = (means + 2 * (spread / seen).sqrt() * rng.normal((chains, *means.shape))).flatten(0, 1)
        errors = responses.errors(locations)
        error = errors.features(slice(None))[..., 1:2].double()
        pair = starting_labels(error.abs(), min(STARTING_PAIRS, self.slots // 2), batch, rng)
        labels = pair + self.slots // 2 * (error[..., 0] < 0)
        clusters = torch.arange(rows.groups, device=rows.device).expand(batch, -1)
        omega = start_value(self.prior.concentration, (chains,), rng).repeat_interleave(responses.count)
        sums = passes.tally(errors, labels, self.slots)
        top = self.hdp.start(batch, rows.groups, rng)
        return self._by_chain(SymmetricState(labels, *sums, 0 * error[..., 0], clusters, locations, omega, *top))

    def tensor_moves(self) -> list[Move]:
        return [Move("parameters", self.draw_parameters), *self._moves_given_parameters()]

    def collapsed_moves(self) -> list[Move]:
        return [*super().collapsed_moves(), *self._moves_given_parameters()]

    def _moves_given_parameters(self) -> list[Move]:
        """They take a `WithParameters`, and the last gives a state again."""
        return [
            Move("locations", self.draw_locations),
            Move("shift_locations", self.shift_locations, SHIFT_EVERY),
            Move("empty_atoms", self.draw_empty_atoms, JUMP_EVERY, JUMP_TURN, every_in_adaptation=1),
            Move("jump", self.jumps, JUMP_EVERY, JUMP_TURN, every_in_adaptation=1),
            Move("labels", self.draw_labels),
        ]

    def draw_parameters(self, state: SymmetricState, rng: Rng, phase: Phase) -> WithParameters:
        state = self._by_response(state)
        statistics, counts = fold(state.statistics, state.counts)
        top, order = self.hdp.update(state.top, counts, self.rows.count, rng, phase.sweep)
        atoms = self.responses.family.draw(gather_rows(statistics, order), rng)
        log_weights = self.hdp.draw(top, torch.take_along_dim(counts, order[:, None], 2), rng)
        labels = torch.cat([order, order + self.slots // 2], 1).argsort(1).gather(1, state.labels)
        return WithParameters(state._replace(labels=labels, **top._asdict()), *unfold(atoms, log_weights))

    def draw_labels(self, given: WithParameters, rng: Rng, phase: Phase) -> SymmetricState:
        state, atoms, log_weights = given
        drawn = passes.draw(self.responses.errors(state.locations), atoms, log_weights, rng.uniform(state.labels.shape))
        return self._by_chain(state._replace(**drawn._asdict()))

    def draw_locations(self, given: WithParameters, rng: Rng, phase: Phase) -> WithParameters:
        """ω; the partition, with the locations integrated out; and then the locations, given each row's atom."""
        state, responses = given.state, self.responses
        by_chain = state.clusters.unflatten(0, (-1, responses.count))
        omega = self.prior.draw_concentration(by_chain, state.omega[:: responses.count], rng)
        omega = omega.repeat_interleave(responses.count)
        variance = self._variance(state.labels)
        row_atoms = gather_rows(given.atoms, state.labels)
        _, linear, quadratic = row_atoms.unflatten(0, (-1, responses.count)).unbind(-1)
        precision = -2 * quadratic * responses.present
        by_row = torch.stack([precision * responses.z - linear * responses.present, precision], -1).flatten(0, 1)
        evidence = sum_rows(by_row, self.rows.group.expand(len(by_row), -1), self.rows.groups)
        clusters = self.prior.draw_partition(state.clusters, evidence, variance, omega, rng)
        locations = self.prior.draw_locations(clusters, evidence, variance, rng)
        return given._replace(state=state._replace(omega=omega, clusters=clusters, locations=locations))

    def shift_locations(self, given: WithParameters, rng: Rng, phase: Phase) -> WithParameters:
        """A Metropolis step on each cluster's location with the rows' labels summed out.

        Given the labels, a location can move only within its atoms' width. The steps range over two decades up to the
        errors' whole spread, so some reach a mode where the rows have other atoms or the other sign. They are
        symmetric, so the ratio is that of the location's prior times the mixture's likelihood.
        """
        state, atoms, log_weights = given
        clusters, locations = state.clusters, state.locations
        variance = (-0.5 / atoms[..., 2])[:, None]
        mean = (-0.5 * atoms[..., 1] / atoms[..., 2])[:, None]
        log_squares = (variance + mean**2).log().nan_to_num(0.0)  # a slot of negligible weight may have no atom
        spread = (log_weights.exp() * log_squares).sum(-1).mean(1, keepdim=True).div(2).exp()
        steps = spread * rng.normal(locations.shape) * 100 ** -rng.uniform(locations.shape)
        shifted = locations + steps.gather(1, clusters)
        accepted = self._accepts(clusters, (locations, shifted), atoms, (log_weights,) * 2, rng)
        return given._replace(state=state._replace(locations=shifted.where(accepted, locations)))

    def jumps(self, given: WithParameters, rng: Rng, phase: Phase) -> WithParameters:
        for _ in range(JUMPS_IN_ADAPTATION if phase.adapting else 1):
            given = self.jump(given, rng)
        return given

    def jump(self, given: WithParameters, rng: Rng) -> WithParameters:
        """As a shift, but by the distance between two atoms, and with the groups' weights drawn from their prior.

        A location can stick on one side of errors that have two peaks, with atoms that only its groups give weight to.
        """
        state, atoms, log_weights = given
        clusters, locations, top = state.clusters, state.locations, state.top
        pairs = self.slots // 2
        means = -0.5 * atoms[..., 1] / atoms[..., 2]
        fresh = unfold(atoms[:, :pairs], self.hdp.draw(top, torch.zeros_like(log_weights[..., :pairs]), rng))[1]
        shares = top.log_weights[:, None].repeat(1, self.rows.groups, 2)
        steps = means.gather(1, rng.categorical(shares)) - means.gather(1, rng.categorical(shares))
        moved = locations + steps.gather(1, clusters)
        accepted = self._accepts(clusters, (locations, moved), atoms, (log_weights, fresh), rng)
        state = state._replace(locations=moved.where(accepted, locations))
        return WithParameters(state, atoms, fresh.where(accepted[..., None], log_weights))

    def _accepts(
        self, clusters: Tensor, locations: tuple[Tensor, ...], atoms: Tensor, log_weights: tuple[Tensor, ...], rng: Rng
    ) -> Tensor:
        """[batch, group]: whether its cluster takes the second of the `locations` and `log_weights` for the first."""
        (old, new), errors = locations, self.responses.errors(torch.cat(locations))
        log_densities = passes.log_densities(errors, atoms.repeat(2, 1, 1), torch.cat(log_weights))
        before, after = passes.sum_by_group(self.rows, log_densities).chunk(2)
        log_ratio = sum_rows((after - before)[..., None], clusters, old.shape[1])[..., 0].gather(1, clusters)
        log_ratio += (old**2 - new**2) / (2 * self._variance(old)[:, None])
        return rng.uniform(old.shape).log_().gather(1, clusters) < log_ratio

    def draw_empty_atoms(self, given: WithParameters, rng: Rng, phase: Phase) -> WithParameters:
        """A slot of negligible weight may have none, but a jump can give it weight. It gets one from the prior."""
        atoms = given.atoms
        drawn = self.responses.family.draw(torch.zeros_like(atoms[:, : self.slots // 2]), rng)
        return given._replace(atoms=atoms.where(atoms[..., 2:] != 0, torch.cat([drawn, mirror(drawn)], 1)))

    def observe(self, state: SymmetricState) -> tuple[Draws, Tensor]:
        responses = self.responses
        traces = {
            "locations": responses.centre[:, None] + responses.unit[:, None] * state.locations,
            **self.hdp.random_concentrations(state.top_concentration, state.concentration),
            "top_log_weights": state.log_weights.float(),
        }
        if isinstance(self.prior.concentration, Gamma):
            traces["location_concentration"] = state.omega[:, 0]
        labels = self.rows.kept_labels(state.labels, self.slots)
        log_likelihoods = (state.log_densities - responses.unit.log()[:, None]) * responses.present
        return Draws({"groups": state.clusters, "observations": labels}, traces), log_likelihoods.flatten(1)

    def _variance(self, like: Tensor) -> Tensor:
        return self.responses.location_variance.repeat(len(like) // self.responses.count)

    def _by_response(self, state: SymmetricState) -> SymmetricState:
        return fieldwise(lambda field: field.flatten(0, 1), state)

    def _by_chain(self, state: SymmetricState) -> SymmetricState:
        return fieldwise(lambda field: field.unflatten(0, (-1, self.responses.count)), state)

    def collapsed_step(self, state: SymmetricState, rng: Rng, phase: Phase) -> Any:
        moved = self.collapsed_passes(state, rng, phase.workload)
        state = self._by_response(state)._replace(labels=moved.labels, **moved.urn.top(moved.order)._asdict())
        return WithParameters(state, *unfold(moved.atoms, moved.log_weights))

    def collapsed_passes(self, state: SymmetricState, rng: Rng, workload: Workload) -> Outcome:
        """The errors, mirrored back, are an HDP mixture. Only `done` is by chain."""
        state = self._by_response(state)
        rows = self.rows
        pairs = self.slots // 2
        # Which of a pair is the mirror image is arbitrary, but two pairs can merge only if they agree on it.
        labels = state.labels % pairs
        mirrored = (state.labels >= pairs) ^ (rng.uniform((len(labels), pairs)) < 0.5).gather(1, labels)
        folded = self.responses.errors(state.locations).stacked.double().contiguous()
        folded[..., 1] *= 1 - 2 * mirrored
        before = folded[..., 1].clone()
        urn, shape = FranchiseUrn.of(self.hdp, state.top, rows.groups), (rows.groups, pairs)
        workload = workload._replace(cost=workload.cost / self.responses.count)
        if workload.reallocations == OPEN:
            workload = workload._replace(reallocations=min(MOST_REALLOCATIONS, rows.count // ROWS_FOR_A_REALLOCATION))
        moved = collapse(self.predictive, urn, folded, rows.group[None], labels, shape, workload, rng)
        done = moved.done.unflatten(0, (-1, self.responses.count)).sum(1)
        done[:, [0, 1, 3]] /= self.responses.count
        return moved._replace(labels=moved.labels + pairs * (mirrored ^ (folded[..., 1] != before)), done=done)

    @cached_property
    def predictive(self) -> Predictive:
        plain = predictive_of(self.responses.family, self.rows.count)
        return SymmetricPredictive(plain.empty, plain.cost, plain)
