"""Passes over the rows of a mixture whose atoms are shared and whose weights differ by group.

A pass takes each atom's `coefficients` [batch, atom, feature], whose product with a row's features is its log density,
and each group's `log_weights` [batch, group, atom]. It works through the rows in blocks and keeps only sums, in
float64, so memory does not grow as batch × rows × atoms. These are the definitions; models call them through
`backends.passes`.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpart.ops.batch import add_at_, count_labels, gather_rows, sum_rows
from torchpart.ops.placement import Array
from torchpart.ops.random import DEEP_FLOOR, LOG_FLOOR, choose_
from torchpart.ops.rows import Rows

NEGLIGIBLE_SHARE = 1e-9
"""A label that is less probable than this may be left out of the sums."""


class Expectation(NamedTuple):
    statistics: Tensor  # [batch, atom, feature]: the features, summed with each row's probability of the atom
    counts: Tensor  # [batch, group, atom]: those probabilities, summed
    evidence: Tensor  # [batch]: the sum over rows of the log of their normalisers


class Allocation(NamedTuple):
    labels: Tensor  # [batch, row]
    log_densities: Tensor  # [batch, row]: the log of each row's normaliser, its density under its group's mixture
    statistics: Tensor  # [batch, atom, feature]
    counts: Tensor  # [batch, group, atom]


class Held(NamedTuple):
    """Atoms that no row may join or leave."""

    atoms: Tensor  # [batch, atom], true for those
    labels: Tensor  # [batch, row], before the draw
    rows: Tensor | None = None  # [row], true for any that may not move at all

    def allowed(self, drawn: Tensor) -> Tensor:
        """Each `drawn` label is a Metropolis proposal, which is refused if it or the old one is held."""
        is_refused = self.atoms.gather(1, self.labels) | self.atoms.gather(1, drawn)
        return torch.where(is_refused if self.rows is None else is_refused | self.rows, self.labels, drawn)


def logits(rows: Rows, block: slice | Tensor, coefficients: Tensor, log_weights: Tensor) -> Tensor:
    """Unnormalised log probabilities of the atoms, [batch, row, atom], for one block of rows."""
    result = log_weights.index_select(1, rows.group[block]).to(rows.dtype)
    if rows.gaps is not None:
        return result + rows.log_densities(block, coefficients)
    features = rows.features(block).expand(len(coefficients), -1, -1)
    return result.baddbmm_(features, coefficients.mT.to(rows.dtype))


def exponentiate_(values: Tensor, floor: float = LOG_FLOOR) -> Tensor:
    """Overwrite logits with exp(logits - peak) and return the peak, their maximum along the last axis."""
    peak = values.amax(-1, keepdim=True)
    values.sub_(peak).clamp_(min=floor).exp_()
    return peak.squeeze(-1)


def normalise_(values: Tensor) -> Tensor:
    """Overwrite logits with their softmax along the last axis, and return their log normalisers."""
    peak = exponentiate_(values)
    total = values.sum(-1)
    values /= total[..., None]
    return peak + total.log()


def expect(rows: Rows, coefficients: Tensor, log_weights: Tensor) -> Expectation:
    """Share each row among the atoms in proportion to weight × density."""
    batch, atoms, _ = coefficients.shape
    statistics, counts = torch.zeros_like(coefficients), torch.zeros_like(log_weights)
    evidence = coefficients.new_zeros(batch)
    for block in rows.blocks(batch * atoms):
        shares = logits(rows, block, coefficients, log_weights)
        evidence += normalise_(shares).sum(-1, dtype=torch.float64)
        statistics += rows.expected_features(block, coefficients, shares)
        add_at_(counts, 1, rows.group[block], shares.double())
    return Expectation(statistics, counts, evidence)


def draw(rows: Rows, coefficients: Tensor, log_weights: Tensor, uniforms: Tensor) -> Allocation:
    """Draw each row's atom in proportion to weight × density, by inverting `uniforms` [batch, row]."""
    batch, atoms, _ = coefficients.shape
    labels = torch.empty_like(uniforms, dtype=torch.int64)
    log_densities = torch.empty_like(uniforms)
    for block in rows.blocks(batch * atoms):
        weights = logits(rows, block, coefficients, log_weights)
        peak = exponentiate_(weights)
        labels[:, block], totals = choose_(weights, uniforms[:, block])
        log_densities[:, block] = peak + totals.log()
    if rows.gaps is not None:
        log_densities.masked_fill_(rows.gaps.is_empty, 0)  # exactly, so that the criteria can leave it out
    return Allocation(labels, log_densities, *tally(rows, labels, atoms))


def group_evidence(rows: Rows, coefficients: Tensor, log_weights: Tensor) -> Tensor:
    """The log density [batch, group, cluster] of each group's rows under each of several weight vectors.

    Here `log_weights` is [batch, cluster, atom]. The rows' labels are summed out. Where the rows' features differ by
    chain, each chain may have a run of the batch.
    """
    weights = log_weights.clamp(min=DEEP_FLOOR).exp_()
    batch, clusters, atoms = weights.shape
    evidence = weights.new_zeros(batch, rows.groups, clusters)
    for block in rows.blocks(batch * max(atoms, clusters)):
        densities = rows.log_densities(block, coefficients).double()
        peak = exponentiate_(densities, DEEP_FLOOR)
        add_at_(evidence, 1, rows.group[block], (densities @ weights.mT).log_().add_(peak[..., None]))
    return evidence


def sum_by_group(rows: Rows, per_row: Tensor) -> Tensor:
    """From [batch, row] to [batch, group]."""
    return sum_rows(per_row[..., None], rows.group.expand_as(per_row), rows.groups)[..., 0]


def tally(rows: Rows, labels: Tensor, atoms: int) -> tuple[Tensor, Tensor]:
    """The statistics [batch, atom, feature] and counts [batch, group, atom] of hard `labels` [batch, row]."""
    batch = len(labels)
    statistics = torch.zeros(batch, atoms, rows.width, dtype=torch.float64, device=rows.device)
    for block in rows.blocks(batch):
        statistics += sum_rows(rows.features(block).double().expand(batch, -1, -1), labels[:, block], atoms)
    return statistics, count(rows, labels, atoms)


def count(rows: Rows, labels: Tensor, atoms: int) -> Tensor:
    return count_labels(rows.group * atoms + labels, rows.groups * atoms).view(len(labels), rows.groups, atoms)


class Choices(NamedTuple):
    """An item goes to its label's `destination` with log odds `features @ contrasts + log_odds`.

    Where the destination is the label itself, the item counts as having chosen to stay.
    """

    features: Array  # [chain, item, feature]
    labels: Array  # [chain, item]
    vector: Array  # [chain, item]
    uniforms: Array  # [chain, item]
    contrasts: Array  # [chain, component, feature]
    log_odds: Array  # [chain, component, vector]
    destination: Array  # [chain, component]

    @property
    def device(self) -> torch.device:
        return self.labels.device


class Sides(NamedTuple):
    """Sums over the items, by their new labels."""

    statistics: Array  # [chain, component, feature]
    counts: Array  # [chain, component, vector]
    log_probability: Array  # [chain, component], of their choices


def switch(choices: Choices, sides: Sides) -> Array:
    """The new labels [chain, item]. The items are added to the `sides`."""
    features, labels, vector, uniforms, contrasts, log_odds, destination = choices
    _, components, vectors = log_odds.shape
    odds = torch.linalg.vecdot(features, gather_rows(contrasts, labels))
    odds += log_odds.flatten(1).gather(1, labels * vectors + vector)
    new = torch.where(uniforms < odds.sigmoid(), destination.gather(1, labels), labels)
    log_probability = torch.nn.functional.logsigmoid(torch.where(new == labels, -odds, odds))
    sides.log_probability.add_(sum_rows(log_probability[..., None], new, components)[..., 0])
    sides.statistics.add_(sum_rows(features, new, components))
    sides.counts.add_(count_labels(new * vectors + vector, components * vectors).view_as(sides.counts))
    return new


class LabelSums(NamedTuple):
    """What a step of coordinate ascent keeps of the labels' factors."""

    statistics: Tensor  # [batch, atom, feature]: the features, summed with each row's probability of the atom
    cluster_counts: Tensor  # [batch, cluster, atom]: the expected number of rows with both labels
    memberships: Tensor  # [batch, group, cluster]: ρ
    bound: Tensor  # [batch]: the ELBO's terms in the data and the labels


class Conditionals(NamedTuple):
    """The labels' factors in the structured variational family of the nested models, q(S_j) Π_i q(M_ij | S_j).

    Write d_il = exp E log f(y_i | θ_l) and w_kl = exp E log ω_kl. In cluster k, row i takes atom l with probability
    w_kl d_il / m_ik, where m_ik = Σ_l w_kl d_il. With those labels summed out, group j joins cluster k with probability
    ρ_jk ∝ exp(E log π_k) Π_i m_ik.

    q(M_i | S) for some rows. `shares` are the rows' ρ, [batch, row, cluster].
    """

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
