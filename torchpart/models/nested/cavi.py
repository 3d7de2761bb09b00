"""Mean-field coordinate ascent for the nested models (Algorithm 1 of the paper)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpart.models.base import Variational
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.moves import propose
from torchpart.models.nested.state import Restart, largest_first, starting_labels, uniforms_needed
from torchpart.ops.batch import one_hot
from torchpart.ops.mixture import expect, normalise_
from torchpart.ops.random import Rng
from torchpart.priors.weights import WeightPrior


class NestedCavi(Variational[Restart]):
    def __init__(self, mixture: NestedMixture) -> None:
        self.mixture = mixture
        rows = mixture.rows
        per_atom = 40 * rows.width + 6 * (rows.groups + mixture.clusters)
        self.restart_bytes = 8 * (3 * rows.count + mixture.atoms * per_atom + 6 * rows.groups * mixture.clusters)

    def start(self, rngs: Sequence[Rng]) -> Restart:
        mixture = self.mixture
        uniforms = torch.stack([rng.uniform([sum(uniforms_needed(mixture))]) for rng in rngs])
        _, statistics, counts, clusters = starting_labels(mixture, uniforms)
        ones = statistics.new_ones(len(rngs))
        state = Restart(
            statistics,
            counts,
            one_hot(clusters, mixture.clusters),
            ones * mixture.group_prior.mean_concentration,
            ones * mixture.atom_prior.mean_concentration,
            ones * -torch.inf,
        )
        return largest_first(mixture, state)

    def step(self, state: Restart) -> Restart:
        """The atoms, weights and concentrations (steps 3 to 6), then the rows (step 2), then the groups (step 1)."""
        mixture, family = self.mixture, self.mixture.family
        coefficients, log_marginals = family.expectations(state.statistics)  # [batch, atom, feature], [batch, atom]
        atoms_divergence = _dot(coefficients, state.statistics) - log_marginals.sum(1)
        alpha, log_pi, pi_divergence = _weights(mixture.group_prior, state.cluster_sizes, state.group_concentration)
        beta, log_omega, omega_divergence = _weights(mixture.atom_prior, state.cluster_counts, state.atom_concentration)

        log_weights = state.memberships @ log_omega  # [batch, group, atom]
        statistics, counts, evidence = expect(mixture.rows, coefficients, log_weights)
        # What is left of the rows' log normalisers is their expected log density plus the entropy of their labels.
        rows_term = evidence - _dot(log_weights, counts)

        memberships = log_pi.baddbmm(counts, log_omega.mT)  # [batch, group, cluster]
        groups_term = normalise_(memberships).sum(1)

        elbo = rows_term + groups_term - atoms_divergence - pi_divergence - omega_divergence
        return Restart(statistics, counts, memberships, alpha, beta, elbo)

    def propose(self, state: Restart, rng: Rng) -> Restart:
        return propose(self.mixture, state, rng)

    def finish(self, state: Restart) -> tuple[float, dict[str, Tensor]]:
        last = self.step(state)
        factors = {
            "statistics": state.statistics,
            "cluster_sizes": state.cluster_sizes,
            "cluster_counts": state.cluster_counts,
            "group_concentration": last.group_concentration,
            "atom_concentration": last.atom_concentration,
            "memberships": last.memberships,
            "row_log_weights": state.memberships
            @ self.mixture.atom_prior.expected_log_weights(state.cluster_counts, last.atom_concentration),
        }
        return float(last.elbo), {name: factor[0] for name, factor in factors.items()}


def _weights(prior: WeightPrior, counts: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Update a concentration's and its weights' factors: the mean, E log weights, and their KL from the prior."""
    concentration, bound = prior.improve(counts, concentration)
    log_weights = prior.expected_log_weights(counts, concentration)
    return concentration, log_weights, _dot(log_weights, counts) - bound


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2))
