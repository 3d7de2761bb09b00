"""What the moves need to know about the rows under a variational fit, which its sums alone cannot tell them."""

import torch
from torch import Tensor

from torchpart.backends.passes import draw, expect, group_evidence, sum_by_group, tally
from torchpart.models.nested.mixture import NestedMixture
from torchpart.models.nested.state import Restart
from torchpart.moves import starts
from torchpart.ops.batch import add_at_, block_elements, count_labels, spans, sum_rows
from torchpart.ops.mixture import logits, normalise_
from torchpart.ops.random import LOG_ZERO, Rng

OVERLAP_ROWS = 3000
OVERLAP_ATOMS = 5


def counts_by_group(mixture: NestedMixture, state: Restart) -> Tensor:
    """[1, group, atom]: the expected numbers of rows, roughly, since each group has its clusters' mean weights."""
    weights = mixture.atom_prior.expected_log_weights(state.cluster_counts, state.atom_concentration).softmax(-1)
    log_weights = (state.memberships @ weights).log().clamp(min=LOG_ZERO)
    return expect(mixture.rows, mixture.family.expectations(state.statistics)[0], log_weights).counts


class RowSummary:
    """Of one restart. Nothing here is batched, and nothing needs to be exact."""

    def __init__(self, mixture: NestedMixture, state: Restart, rng: Rng) -> None:
        self.mixture, self.state, self.rng = mixture, state, rng
        self.coefficients, _ = mixture.family.expectations(state.statistics)
        self.counts = counts_by_group(mixture, state)
        # Each group's weights as the rest of its cluster would set them: a group must not vouch for itself.
        others = (state.memberships @ state.cluster_counts - self.counts).clamp(min=0)
        log_weights = mixture.atom_prior.expected_weights(others, state.atom_concentration).log()
        self.allocation = draw(mixture.rows, self.coefficients, log_weights, rng.uniform((1, mixture.rows.count)))

    def regroup_gains(self) -> Tensor:
        """[group, cluster]: the log odds of a move, with the group's rows free to take new atoms.

        A coordinate step never makes most of these moves: a cluster's weights have adapted to its own groups, and
        in the mean-field family so have the rows' labels.
        """
        mixture, state, rows = self.mixture, self.state, self.mixture.rows
        weights = mixture.atom_prior.expected_weights(state.cluster_counts, state.atom_concentration)
        there = group_evidence(rows, self.coefficients, weights.log())[0]
        here = sum_by_group(rows, self.allocation.log_densities).T
        sizes, memberships = state.cluster_sizes[0], state.memberships[0]
        prior_odds = sizes.log() - (memberships @ sizes.T - 1).clamp(min=1).log()
        return (there - here + prior_odds).masked_fill((memberships > 0.5) | (sizes < 0.5), -torch.inf)

    def overlaps(self) -> Tensor:
        """[atom, atom]: the entropy that the rows' labels would lose by a merge, from a sample of the rows."""
        rows, atoms, state = self.mixture.rows, self.mixture.atoms, self.state
        log_omega = self.mixture.atom_prior.expected_log_weights(state.cluster_counts, state.atom_concentration)
        log_weights = state.memberships @ log_omega
        sample = torch.arange(0, rows.count, -(-rows.count // OVERLAP_ROWS), device=rows.device)
        sample = (sample + self.rng.integers(rows.count, ())) % rows.count
        first, second = torch.combinations(torch.arange(min(atoms, OVERLAP_ATOMS), device=rows.device)).T
        losses, seen = log_weights.new_zeros(atoms * atoms), log_weights.new_zeros(atoms)
        for block in spans(len(sample), block_elements(rows.device) // (atoms + rows.width)):
            shares = logits(rows, sample[block], self.coefficients, log_weights)[0].double()
            normalise_(shares)
            seen += shares.sum(0)
            top, which = (part.T for part in shares.topk(min(atoms, OVERLAP_ATOMS)))
            one, other = top[first], top[second]
            loss = one * (other / one).log1p() + other * (one / other).log1p()
            add_at_(losses, 0, (which[first] * atoms + which[second]).flatten(), loss.flatten())
        losses, sizes = losses.view(atoms, atoms), state.cluster_counts[0].sum(0)
        return (losses + losses.T) * (sizes + sizes[:, None]) / (seen + seen[:, None])

    def halves(self) -> tuple[Tensor, Tensor]:
        """Every atom's rows cut in two through their mean: statistics [atom, 2, feature] and counts [group, atom, 2].

        The cut starts in a random direction, which a random number of steps turn towards the atom's long axis.
        """
        points, labels, atoms = self.mixture.coordinates, self.allocation.labels[0], self.mixture.atoms

        def by_atom(values: Tensor) -> Tensor:
            return sum_rows(values[None], labels[None], atoms)[0]

        means = by_atom(points) / count_labels(labels, atoms).clamp(min=1)[:, None]
        centred = points - means.index_select(0, labels)
        along = torch.linalg.vecdot(centred, self.rng.normal(means.shape).index_select(0, labels))
        for _ in range(int(self.rng.integers(3, ()))):
            along = torch.linalg.vecdot(centred, by_atom(centred * along.sign()[:, None]).index_select(0, labels))
        statistics, counts = tally(self.mixture.rows, (2 * labels + (along > 0))[None], 2 * atoms)
        return statistics.view(atoms, 2, -1), counts.view(-1, atoms, 2)

    def pieces(self, atom: int, most: int) -> tuple[Tensor, Tensor]:
        """An atom's rows cut by k-means in up to `most`: statistics [piece, feature] and counts [group, piece]."""
        is_member = self.allocation.labels == atom
        uniforms = self.rng.uniform((1, starts.uniforms_needed(most)))
        labels = torch.full_like(self.allocation.labels, most)
        labels[is_member] = starts.kmeans_labels(self.mixture.coordinates[is_member[0]][None], most, uniforms)[0]
        statistics, counts = tally(self.mixture.rows, labels, most + 1)
        return statistics[0, :most], counts[0, :, :most]
