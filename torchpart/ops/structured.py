"""The labels' factors in the structured variational family of the nested models, q(S_j) Π_i q(M_ij | S_j).

Write d_il = exp E log f(y_i | θ_l) and w_kl = exp E log ω_kl. In cluster k, row i takes atom l with probability
w_kl d_il / m_ik, where m_ik = Σ_l w_kl d_il. With those labels summed out, group j joins cluster k with probability
ρ_jk ∝ exp(E log π_k) Π_i m_ik.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpart.ops.mixture import exponentiate_, group_evidence, normalise_
from torchpart.ops.random import DEEP_FLOOR
from torchpart.ops.rows import Rows


class LabelSums(NamedTuple):
    """What a step of coordinate ascent keeps of the labels' factors."""

    statistics: Tensor  # [batch, atom, feature]: the features, summed with each row's probability of the atom
    cluster_counts: Tensor  # [batch, cluster, atom]: the expected number of rows with both labels
    memberships: Tensor  # [batch, group, cluster]: ρ
    bound: Tensor  # [batch]: the ELBO's terms in the data and the labels


class Conditionals(NamedTuple):
    """q(M_i | S) for some rows. `shares` are the rows' ρ, [batch, row, cluster]."""

    densities: Tensor  # [batch, row, atom]: d, relative to each row's largest
    weights: Tensor  # [batch, cluster, atom]: w
    mixed: Tensor  # [batch, row, cluster]: m, on the scale of `densities`

    @classmethod
    def of(cls, rows: Rows, index: slice | Tensor, coefficients: Tensor, log_omega: Tensor) -> Self:
        return cls.of_log_densities(rows.log_densities(index, coefficients), log_omega)

    @classmethod
    def of_log_densities(cls, log_densities: Tensor, log_omega: Tensor) -> Self:
        """It may overwrite the `log_densities`."""
        densities = log_densities.double()
        exponentiate_(densities, DEEP_FLOOR)
        weights = log_omega.clamp(min=DEEP_FLOOR).exp()
        return cls(densities, weights, densities @ weights.mT)

    def each(self) -> Tensor:
        """[batch, row, cluster, atom]"""
        return self.densities[:, :, None] * self.weights[:, None] / self.mixed[..., None]

    def marginals(self, shares: Tensor) -> Tensor:
        """[batch, row, atom]"""
        return ((shares / self.mixed) @ self.weights).mul_(self.densities)

    def cluster_counts(self, shares: Tensor) -> Tensor:
        return ((shares / self.mixed).mT @ self.densities).mul_(self.weights)


def expect_structured(rows: Rows, coefficients: Tensor, log_pi: Tensor, log_omega: Tensor) -> LabelSums:
    """With the labels' factors at their optimum, given E log π [batch, 1, cluster] and E log ω."""
    memberships = log_pi + group_evidence(rows, coefficients, log_omega)
    bound = normalise_(memberships).sum(1)
    statistics, cluster_counts = torch.zeros_like(coefficients), torch.zeros_like(log_omega)
    for block in rows.blocks(len(log_omega) * max(log_omega.shape[1:])):
        shares = memberships.index_select(1, rows.group[block])
        conditionals = Conditionals.of(rows, block, coefficients, log_omega)
        statistics += rows.expected_features(block, coefficients, conditionals.marginals(shares))
        cluster_counts += conditionals.cluster_counts(shares)
    return LabelSums(statistics, cluster_counts, memberships, bound)
