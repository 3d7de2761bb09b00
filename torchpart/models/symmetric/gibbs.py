"""The s-HDP's samplers. Every response of every chain is one member of the batch."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.backends import passes
from torchpart.data.grouped import GroupedData
from torchpart.kernels.built_in import compiled_predictive
from torchpart.kernels.gaussian import Gaussian
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.kernels.predictive import Predictive
from torchpart.kernels.scaling import Scaling
from torchpart.kernels.student import SymmetricPredictive
from torchpart.mcmc.collapsed import OPEN, Effort, Outcome, collapse
from torchpart.mcmc.sampler import Collapsed, Draws, Phase, Sampler
from torchpart.mcmc.starts import starting_labels
from torchpart.ops.batch import fieldwise, gather_rows, select, sum_rows
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.franchise_urn import FranchiseUrn
from torchpart.priors.hdp import Hdp, TopWeights
from torchpart.priors.locations import LocationPrior
from torchpart.priors.weights import start_value
from torchpart.settings import Gamma

SHIFT_EVERY, JUMP_EVERY = 2, 4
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
        values = (data._variables.values - centre) / unit
        self.rows = Rows(values, data._group, lambda values: values[:, :1], placement)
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


class SymmetricGibbs(Sampler[SymmetricState]):
    state_type = SymmetricState

    def __init__(self, responses: Responses, hdp: Hdp, prior: LocationPrior) -> None:
        self.responses, self.rows, self.hdp, self.prior = responses, responses.rows, hdp, prior
        self.slots, self.compiled = 2 * hdp.sticks.size, passes.runs_in_loops("draw", self.rows)
        rows, names = self.rows, responses.data._variables.names
        self.chain_bytes = 8 * len(names) * (30 * rows.count + rows.groups * (20 * self.slots + 10 * rows.groups))
        pairs = [f"{name}, {group}" for name in names for group in responses.data._group_ids]
        by_group = dict.fromkeys(("locations", "concentration"), pairs)
        self.trace_axes = by_group | {"top_concentration": names, "top_log_weights": None}

    def start(self, chains: int, rng: Rng) -> SymmetricState:
        """Every group apart, near its own mean; k-means on the errors' sizes."""
        responses, rows = self.responses, self.rows
        batch, seen = chains * responses.count, passes.sum_by_group(rows, responses.present).clamp(min=1)
        means = passes.sum_by_group(rows, responses.z) / seen
        spread = ((responses.z - select(means, rows.group)) * responses.present).square().mean(1, keepdim=True)
        locations = (means + 2 * (spread / seen).sqrt() * rng.normal((chains, *means.shape))).flatten(0, 1)
        errors = responses.errors(locations)
        error = errors.features(slice(None))[..., 1:2].double()
        pair = starting_labels(error.abs(), min(STARTING_PAIRS, self.slots // 2), batch, rng)
        labels = pair + self.slots // 2 * (error[..., 0] < 0)
        clusters = torch.arange(rows.groups, device=rows.device).expand(batch, -1)
        omega = start_value(self.prior.concentration, (chains,), rng).repeat_interleave(responses.count)
        sums, top = passes.tally(errors, labels, self.slots), self.hdp.start(batch, rows.groups, rng)
        return self._by_chain(SymmetricState(labels, *sums, 0 * error[..., 0], clusters, locations, omega, *top))

    def sweep(self, state: SymmetricState, rng: Rng, phase: Phase) -> SymmetricState:
        state = self._by_response(state)
        statistics, counts = fold(state.statistics, state.counts)
        top, order = self.hdp.update(state.top, counts, self.rows.count, rng, phase.sweep)
        atoms = self.responses.family.draw(gather_rows(statistics, order), rng)
        log_weights = self.hdp.draw(top, torch.take_along_dim(counts, order[:, None], 2), rng)
        labels = torch.cat([order, order + self.slots // 2], 1).argsort(1).gather(1, state.labels)
        state = state._replace(labels=labels, **top._asdict())
        return self.draw_locations_and_labels(state, *unfold(atoms, log_weights), rng, phase)

    def draw_locations_and_labels(
        self, state: SymmetricState, atoms: Tensor, log_weights: Tensor, rng: Rng, phase: Phase
    ) -> SymmetricState:
        """From a state by response to one by chain."""
        responses = self.responses.count
        by_chain = state.clusters.unflatten(0, (-1, responses))
        omega = self.prior.draw_concentration(by_chain, state.omega[::responses], rng)
        state = state._replace(omega=omega.repeat_interleave(responses))
        clusters, locations = self.draw_locations(state, gather_rows(atoms, state.labels), rng)
        if phase.sweep % SHIFT_EVERY == 0:
            locations = self.shift_locations(clusters, locations, atoms, log_weights, rng)
        is_jump_due = (phase.sweep + 1) % JUMP_EVERY == 0
        jumps = JUMPS_IN_ADAPTATION if phase.settling else int(is_jump_due)
        if jumps:
            atoms = self._with_every_atom(atoms, rng)
        for _ in range(jumps):
            locations, log_weights = self.jump(clusters, locations, atoms, log_weights, state.top, rng)
        drawn = passes.draw(self.responses.errors(locations), atoms, log_weights, rng.uniform(state.labels.shape))
        return self._by_chain(state._replace(clusters=clusters, locations=locations, **drawn._asdict()))

    def draw_locations(self, state: SymmetricState, row_atoms: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        """The partition with the locations integrated out, then the locations, given each row's atom."""
        responses, variance = self.responses, self._variance(state.labels)
        _, linear, quadratic = row_atoms.unflatten(0, (-1, responses.count)).unbind(-1)
        precision = -2 * quadratic * responses.present
        by_row = torch.stack([precision * responses.z - linear * responses.present, precision], -1).flatten(0, 1)
        evidence = sum_rows(by_row, self.rows.group.expand(len(by_row), -1), self.rows.groups)
        clusters = self.prior.draw_partition(state.clusters, evidence, variance, state.omega, rng)
        return clusters, self.prior.draw_locations(clusters, evidence, variance, rng)

    def shift_locations(
        self, clusters: Tensor, locations: Tensor, atoms: Tensor, log_weights: Tensor, rng: Rng
    ) -> Tensor:
        """A Metropolis step on each cluster's location with the rows' labels summed out.

        Given the labels, a location can move only within its atoms' width. The steps range over two decades up to the
        errors' whole spread, so some reach a mode where the rows have other atoms or the other sign. They are
        symmetric, so the ratio is that of the location's prior times the mixture's likelihood.
        """
        variance, mean = (-0.5 / atoms[..., 2])[:, None], (-0.5 * atoms[..., 1] / atoms[..., 2])[:, None]
        log_squares = (variance + mean**2).log().nan_to_num(0.0)  # a slot of negligible weight may have no atom
        spread = (log_weights.exp() * log_squares).sum(-1).mean(1, keepdim=True).div(2).exp()
        steps = spread * rng.normal(locations.shape) * 100 ** -rng.uniform(locations.shape)
        shifted = locations + steps.gather(1, clusters)
        return shifted.where(self._accepts(clusters, (locations, shifted), atoms, (log_weights,) * 2, rng), locations)

    def jump(
        self, clusters: Tensor, locations: Tensor, atoms: Tensor, log_weights: Tensor, top: TopWeights, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """Likewise, by the distance between two atoms, and with the groups' weights drawn afresh from their prior.

        A location can stick on one side of errors that have two peaks, with atoms that only its groups give weight to.
        """
        pairs, means = self.slots // 2, -0.5 * atoms[..., 1] / atoms[..., 2]
        fresh = unfold(atoms[:, :pairs], self.hdp.draw(top, torch.zeros_like(log_weights[..., :pairs]), rng))[1]
        shares = top.log_weights[:, None].repeat(1, self.rows.groups, 2)
        steps = means.gather(1, rng.categorical(shares)) - means.gather(1, rng.categorical(shares))
        moved = locations + steps.gather(1, clusters)
        accepted = self._accepts(clusters, (locations, moved), atoms, (log_weights, fresh), rng)
        return moved.where(accepted, locations), fresh.where(accepted[..., None], log_weights)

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

    def _with_every_atom(self, atoms: Tensor, rng: Rng) -> Tensor:
        """A slot of negligible weight may have none. It gets one from the prior."""
        drawn = self.responses.family.draw(torch.zeros_like(atoms[:, : self.slots // 2]), rng)
        return atoms.where(atoms[..., 2:] != 0, torch.cat([drawn, mirror(drawn)], 1))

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


class SymmetricCollapsed(Collapsed[SymmetricState], SymmetricGibbs):
    def sweep(self, state: SymmetricState, rng: Rng, phase: Phase) -> SymmetricState:
        moved = self.collapsed_passes(state, rng, phase.effort)
        state = self._by_response(state)._replace(labels=moved.labels, **moved.urn.top(moved.order)._asdict())
        return self.draw_locations_and_labels(state, *unfold(moved.atoms, moved.log_weights), rng, phase)

    def collapsed_passes(self, state: SymmetricState, rng: Rng, effort: Effort) -> Outcome:
        """The errors, mirrored back, are an HDP mixture. Only `done` is by chain."""
        state, rows, pairs = self._by_response(state), self.rows, self.slots // 2
        # Which of a pair is the mirror image is arbitrary, but two pairs can merge only if they agree on it.
        labels = state.labels % pairs
        mirrored = (state.labels >= pairs) ^ (rng.uniform((len(labels), pairs)) < 0.5).gather(1, labels)
        folded = self.responses.errors(state.locations).stacked.double().contiguous()
        folded[..., 1] *= 1 - 2 * mirrored
        before = folded[..., 1].clone()
        urn, shape = FranchiseUrn.of(self.hdp, state.top, rows.groups), (rows.groups, pairs)
        effort = effort._replace(nanoseconds=effort.nanoseconds / self.responses.count)
        if effort.reallocations == OPEN:
            effort = effort._replace(reallocations=min(MOST_REALLOCATIONS, rows.count // ROWS_FOR_A_REALLOCATION))
        moved = collapse(self.predictive, urn, folded, rows.group[None], labels, shape, effort, rng)
        done = moved.done.unflatten(0, (-1, self.responses.count)).sum(1)
        done[:, :2] /= self.responses.count
        return moved._replace(labels=moved.labels + pairs * (mirrored ^ (folded[..., 1] != before)), done=done)

    @cached_property
    def predictive(self) -> Predictive:
        plain = compiled_predictive(self.responses.family, self.rows.count)
        return SymmetricPredictive(plain.empty, plain.nanoseconds, plain)
