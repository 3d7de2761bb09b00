"""The nested models in Pyro: the model, a guide of each family, and stochastic steps (Hoffman et al., 2013).

`ops/mixture.py` explains the letters.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import pyro
import torch
from torch import Tensor

from torchpart.errors import InputError
from torchpart.models.nested.cavi import BATCH_GROUPS, Passes, draw_subset, first_memberships
from torchpart.models.nested.mixture import Factors, NestedMixture
from torchpart.models.nested.sites import AtMeans, Atoms, Concentration, Indicator, LogWeights
from torchpart.models.optimizers import MEAN_FIELD, STRUCTURED, Stochastic, Tables
from torchpart.ops.batch import add_at_, pick
from torchpart.ops.mixture import Conditionals, logits
from torchpart.ops.placement import Placement
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.priors.weights import WeightPrior
from torchpart.settings import Gamma, integer

STEPS = 20
"""In a round, after which the ELBO is computed."""
FIRST_RATE = 0.1
"""Longer steps forget, and so empty for good, the clusters that a few minibatches happen to lack."""
HALVING_ROUNDS, RESUMED_AGE = 3, 20
"""The rate falls as 1 / rounds, and is halved after the first of these. Good factors start as if after the second."""


class Minibatch(NamedTuple):
    groups: Tensor  # [group]: which of the table's
    group: Tensor  # [row]: each row's index into `groups`
    values: Tensor  # [row, variable], in the data's units, with NaN where missing
    features: Tensor  # [row, feature]: their product with an atom is the log density of a row without gaps
    weights: Tensor  # [group]: above 1 for a group that is too long to be taken whole
    rows: Rows


class Means(NamedTuple):
    """Of the global sites under the guide."""

    log_pi: Tensor
    log_omega: Tensor
    theta: Tensor


class NestedProgram:
    """fiSAN, fSAN or CAM in Pyro. `Fit.to_pyro` makes one; subclass it to change the model, and see docs/pyro.md.

    Tensors are [restart, item, component]. The guide is the mean-field family. Its parameters are what the data add to
    each conjugate prior; the labels get their optimal factors given those.
    """

    family: ClassVar[str] = MEAN_FIELD

    def __init__(self, mixture: NestedMixture, factors: Factors, rng: Rng, dtype: torch.dtype = torch.float64) -> None:
        self._mixture, self._start, self._rng, self._dtype = mixture, factors, rng, dtype
        self._concentrations = factors.group_concentration, factors.atom_concentration

    def model(self, batch: Minibatch) -> dict[str, Tensor]:
        """Returns the sites' values, for a subclass to add factors on."""
        mixture, rng = self._mixture, self._rng
        no_statistics, no_sizes, no_counts = map(torch.zeros_like, self._start[:3])
        with pyro.plate("restarts", len(no_sizes), dim=-2):
            alpha = self._concentration("group_concentration", mixture.group_prior)
            beta = self._concentration("atom_concentration", mixture.atom_prior)
            log_pi = pyro.sample("log_pi", LogWeights(mixture.group_prior, alpha, no_sizes, rng))
            with pyro.plate("clusters", mixture.clusters, dim=-1):
                log_omega = pyro.sample("log_omega", LogWeights(mixture.atom_prior, beta, no_counts, rng))
            with pyro.plate("atoms", mixture.atoms, dim=-1):
                theta = pyro.sample("theta", Atoms(mixture.family, no_statistics, rng))
            with self._groups(batch):
                cluster = pyro.sample("cluster", Indicator(log_pi.expand(-1, len(batch.groups), -1), rng))
            with self._rows(batch):
                log_weights = pick((cluster @ log_omega).to(self._dtype), 1, batch.group)
                label = pyro.sample("label", Indicator(log_weights, rng))
                pyro.factor("values", self.log_likelihood(batch, label, theta))
        return {"log_pi": log_pi, "log_omega": log_omega, "theta": theta, "cluster": cluster, "label": label}

    def log_likelihood(self, batch: Minibatch, label: Tensor, theta: Tensor) -> Tensor:
        """[restart, row]"""
        if batch.rows.gaps is not None:
            return torch.linalg.vecdot(label, batch.rows.log_densities(slice(None), theta))
        return torch.linalg.vecdot(label @ theta.to(self._dtype), batch.features)

    def guide(self, batch: Minibatch) -> None:
        mixture, rng = self._mixture, self._rng
        statistics, sizes, counts, alpha, beta = self.guide_factors()
        with pyro.plate("restarts", len(sizes), dim=-2):
            self._concentration("group_concentration", mixture.group_prior, alpha, vectors=1)
            self._concentration("atom_concentration", mixture.atom_prior, beta, vectors=mixture.clusters)
            pyro.sample("log_pi", of_pi := LogWeights(mixture.group_prior, alpha[:, None], sizes, rng))
            with pyro.plate("clusters", mixture.clusters, dim=-1):
                of_omega = LogWeights(mixture.atom_prior, beta[:, None], counts, rng)
                log_omega = pyro.sample("log_omega", of_omega)
            with pyro.plate("atoms", mixture.atoms, dim=-1):
                pyro.sample("theta", of_theta := Atoms(mixture.family, statistics, rng))
            self._guide_of_labels(batch, Means(of_pi.mean, of_omega.mean, of_theta.mean), log_omega)

    def _guide_of_labels(self, batch: Minibatch, means: Means, log_omega: Tensor) -> None:
        """`log_omega` is that site's value."""
        of_clusters, of_labels = self.local_factors(batch, *means)
        with self._groups(batch):
            pyro.sample("cluster", Indicator(of_clusters, self._rng))
        with self._rows(batch):
            pyro.sample("label", Indicator(of_labels, self._rng))

    def local_factors(
        self, batch: Minibatch, log_pi: Tensor, log_omega: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log probabilities of the groups' and the rows' labels, given the other sites' means."""
        passes, weights = Passes(batch.rows), batch.weights[:, None]
        log_weights = first_memberships(passes, theta, log_pi / weights, log_omega) @ log_omega
        counts = passes.expect(theta, log_weights).counts * weights
        of_clusters = log_pi.baddbmm(counts, log_omega.mT).log_softmax(-1)
        return of_clusters, logits(batch.rows, slice(None), theta, of_clusters.exp() @ log_omega).log_softmax(-1)

    def natural_guide(self, batch: Minibatch) -> None:
        """`guide` at its means. Under `Trace_ELBO`, a step of plain SGD is then a natural-gradient step."""
        with torch.no_grad():
            _, sizes, counts, alpha, beta = self.guide_factors()
            alpha, _ = self._mixture.group_prior.improve(sizes, alpha)
            self._concentrations = alpha, self._mixture.atom_prior.improve(counts, beta)[0]
        with AtMeans():
            self.guide(batch)

    def minibatch(self, rows: int | None = None) -> Minibatch:
        """Random groups with about this many rows; by default, the whole table."""
        whole, family = self._mixture.rows, self._mixture.family
        wanted = whole.count if rows is None else integer(1)("rows", rows)
        stream = Rng(int(self._rng.integers(2**52, ())))
        groups, places, group, weights = draw_subset(torch.from_numpy(whole.group_starts), wanted, BATCH_GROUPS, stream)
        placement = Placement(whole.device, self._dtype)
        picked = Rows(whole.values[places.to(whole.device)], group, family.features, placement)
        values = picked.values
        if whole.gaps is not None:
            values = whole.gaps.host_values[whole.order.cpu()[places]]
            picked = picked.lacking(family, values)
            values = values.to(whole.device)
        groups, weights = groups.to(whole.device), weights.to(whole.device)
        return Minibatch(groups, picked.group, values, picked.features(slice(None)), weights, picked)

    def guide_factors(self) -> Factors:
        named = zip(Factors._fields[:3], self._start, strict=False)
        statistics, sizes, counts = (pyro.param(name, start.clone) for name, start in named)
        return Factors(statistics, sizes, counts, *self._concentrations)

    def _concentration(self, name: str, weights: WeightPrior, mean: Tensor | None = None, vectors: int = 0) -> Tensor:
        """[restart, 1]: a number, a site with its prior or, given its `mean`, a site with its factor."""
        ones, prior = torch.ones_like(self._start.group_concentration)[:, None], weights.concentration
        if not isinstance(prior, Gamma):
            return ones * prior
        shape = ones * weights.factor_shape(vectors)
        rate = ones * prior.rate if mean is None else shape / mean[:, None]
        return pyro.sample(name, Concentration(shape, rate, self._rng))

    def _groups(self, batch: Minibatch) -> pyro.plate:
        return pyro.plate("groups", self._mixture.rows.groups, subsample=batch.groups, dim=-1)

    @contextmanager
    def _rows(self, batch: Minibatch) -> Iterator[None]:
        """Groups differ in length, so the rows cannot nest in their plate, and take its scale instead."""
        scale = batch.weights[batch.group] * (self._mixture.rows.groups / len(batch.groups))
        with pyro.plate("rows", len(batch.group), dim=-1), pyro.poutine.scale(scale=scale):
            yield


class StructuredProgram(NestedProgram):
    """A `NestedProgram` in whose guide a row's `label` depends on its group's `cluster`. The model is the same."""

    family: ClassVar[str] = STRUCTURED
    _is_at_means = False

    def log_densities(self, batch: Minibatch, theta: Tensor) -> Tensor:
        """[restart, row, atom]: `log_likelihood` under each label. The labels' factors follow from it."""
        if batch.rows.gaps is not None:
            return batch.rows.log_densities(slice(None), theta)
        return batch.features @ theta.mT.to(self._dtype)

    def natural_guide(self, batch: Minibatch) -> None:
        self._is_at_means = True
        try:
            super().natural_guide(batch)
        finally:
            self._is_at_means = False

    def _guide_of_labels(self, batch: Minibatch, means: Means, log_omega: Tensor) -> None:
        conditionals = Conditionals.of_log_densities(self.log_densities(batch, means.theta).detach(), means.log_omega)
        log_mixed = conditionals.mixed.log()  # [restart, row, cluster]
        evidence = log_mixed.new_zeros(len(log_mixed), len(batch.groups), log_mixed.shape[2])
        evidence = add_at_(evidence, 1, batch.group, log_mixed) * batch.weights[:, None]
        with self._groups(batch):
            cluster = pyro.sample("cluster", Indicator((means.log_pi + evidence).log_softmax(-1), self._rng))
        shares = cluster.index_select(1, batch.group)  # one-hot, or ρ at the means
        marginals = conditionals.marginals(shares).clamp_(min=torch.finfo(torch.float64).tiny)
        log_marginals = marginals.log()
        with self._rows(batch):
            pyro.sample("label", Indicator(log_marginals.to(self._dtype), self._rng))
            if self._is_at_means:
                # The model and the sites take the two labels' means as if they were independent. This adds to log q
                # what that leaves out: their mutual information, less their covariance's product with log ω.
                conditional = torch.linalg.vecdot(marginals, conditionals.densities.log() - log_marginals)
                entropies = conditional - torch.linalg.vecdot(shares, log_mixed)
                moving = log_omega - means.log_omega  # 0, with the gradient of log ω
                dependent = conditionals.densities @ (conditionals.weights * moving).mT
                joint = torch.linalg.vecdot(shares / conditionals.mixed, dependent)
                independent = torch.linalg.vecdot(shares, marginals @ log_omega.mT)
                pyro.factor("dependence", entropies + independent - joint, has_rsample=True)


def program_type(program: Any, family: str | None) -> type[NestedProgram]:
    """A user's `program` has the family of its class, but a mean-field one can take the structured guide."""
    if program is None:
        return NestedProgram if family == MEAN_FIELD else StructuredProgram
    if not (isinstance(program, type) and issubclass(program, NestedProgram)):
        raise InputError(f"program must be a subclass of NestedProgram, not {program!r}.")
    if family in (None, program.family):
        return program
    if family == MEAN_FIELD:
        raise InputError(f'{program.__name__} is a StructuredProgram, so inference.family cannot be "mean_field".')
    if program.local_factors is not NestedProgram.local_factors:
        raise InputError(
            f"{program.__name__} changes local_factors, which only the mean-field guide uses. For the structured "
            "family, subclass StructuredProgram and change log_densities."
        )
    bases = (StructuredProgram,) if program is NestedProgram else (program, StructuredProgram)
    return type(program.__name__, bases, {})


class Round(NamedTuple):
    statistics: Tensor  # the fields of `Factors`
    cluster_sizes: Tensor
    cluster_counts: Tensor
    group_concentration: Tensor
    atom_concentration: Tensor
    age: Tensor  # [batch]: the rounds so far
    elbo: Tensor


class NestedSvi(Stochastic[Round]):
    def __init__(
        self, tables: Tables, placement: Placement, batch_rows: int, key: tuple[int, ...], program: type[NestedProgram]
    ) -> None:
        (self.exact, self.small, self.judged), self.program, self.key = tables, program, key
        (self.device, self.dtype), rows = placement, self.exact.mixture.rows
        self.batch_rows = min(batch_rows, rows.count)
        self.cost = self.judged.cost + STEPS * self.batch_rows / rows.count
        items = self.batch_rows + self.judged.passes.groups
        self.restart_bytes = 8 * 6 * items * (self.exact.mixture.atoms + rows.width)
        self.start_bytes = self.small.start_bytes

    def start(self, rngs: Sequence[Rng]) -> Round:
        return self.resume(self.exact.rescale(self.small.factors(self.small.start(rngs))), age=0)

    def resume(self, factors: Factors, age: int = RESUMED_AGE) -> Round:
        like = factors.group_concentration
        return Round(*factors, torch.full_like(like, age), torch.full_like(like, -torch.inf))

    def factors(self, state: Round) -> Factors:
        return Factors(*(getattr(state, name) for name in Factors._fields))

    def step(self, state: Round) -> Round:
        """The minibatches depend on the round alone, so a restart's path does not depend on the rest of its batch."""
        rng = Rng(*self.key, int(state.age[0]), device=self.device)
        program = self.program(self.exact.mixture, self.factors(state), rng, self.dtype)
        rate = (FIRST_RATE / (1 + state.age / HALVING_ROUNDS))[:, None, None]
        with pyro.get_param_store().scope(), pyro.validation_enabled(False), torch.enable_grad():
            optimiser = pyro.optim.PyroOptim(_Natural, {"rate": rate})
            svi = pyro.infer.SVI(program.model, program.natural_guide, optimiser, pyro.infer.Trace_ELBO())
            for _ in range(STEPS):
                svi.step(program.minibatch(self.batch_rows))
            factors = Factors(*(field.detach() for field in program.guide_factors()))
        return Round(*factors, state.age + 1, self.judged.estimate_elbo(factors))


class _Natural(torch.optim.Optimizer):
    """Plain gradient descent, with a `rate` for each restart."""

    def __init__(self, parameters: list[Tensor], rate: Tensor) -> None:
        super().__init__(parameters, {"rate": rate})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.addcmul_(parameter.grad, group["rate"], value=-1)
