"""The tensor engine's message passing on a hidden Markov tree or chain: messages go up, and draws come down.

It takes one step for each depth of the tree, for all units at once.
"""

import torch
from torch import Tensor

from torchpart.moves.tree import Tree
from torchpart.ops.batch import add_at_, gather_rows
from torchpart.ops.random import DEEP_FLOOR, choose_

LEAST_MESSAGE = 1e-300
"""A parent's slot may lead nowhere, and its message must still have a log."""
PATH_FLOOR = -300.0
"""Relative log densities are raised to this, so that their products with weights stay clear of zero."""


def draw_labels(tree: Tree, log_densities: Tensor, transitions: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """The labels [chain, view, unit], and each unit's log likelihood [chain, unit] with its labels summed out.

    `log_densities` are [chain, view, slot, unit], and `uniforms` [chain, view, unit]. `transitions` are
    [chain, view, parent's slot, slot], with the root's in its first row.
    """
    beliefs, transitions, uniforms = (_by_depth(tree, tensor) for tensor in (log_densities, transitions, uniforms))
    evidence, labels = _send_up(tree, beliefs, transitions), torch.zeros_like(uniforms, dtype=torch.int64)
    for level, parents in tree.steps:
        rows = gather_rows(transitions[level].flatten(0, 1), labels.index_select(0, parents).flatten(0, 1))
        chances = rows.mul_(beliefs[level].flatten(0, 1).mT)
        labels[level] = choose_(chances, uniforms[level].flatten(0, 1))[0].view_as(labels[level])
    return labels.transpose(0, 1).index_select(1, tree.place), evidence


def smooth(tree: Tree, log_densities: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
    """As `draw_labels`, with the labels' probabilities [chain, view, slot, unit] in place of a draw."""
    beliefs, transitions = _by_depth(tree, log_densities), _by_depth(tree, transitions)
    evidence, marginals = _send_up(tree, beliefs, transitions, DEEP_FLOOR), torch.zeros_like(beliefs)
    marginals[0, :, 0] = 1  # the root is its own parent
    for level, parents in tree.steps:
        messages = (transitions[level] @ beliefs[level]).clamp_(min=LEAST_MESSAGE)
        marginals[level] = transitions[level].mT @ (marginals[parents] / messages) * beliefs[level]
    return marginals.transpose(0, 1).index_select(1, tree.place), evidence


def _by_depth(tree: Tree, by_view: Tensor) -> Tensor:
    return by_view.transpose(0, 1).index_select(0, tree.order)


def _send_up(tree: Tree, beliefs: Tensor, transitions: Tensor, floor: float = PATH_FLOOR) -> Tensor:
    """Turn log densities into relative densities of all that is in and below each view. Returns the log evidence."""
    for level, parents in reversed(tree.steps):
        peak = beliefs[level].amax(2, keepdim=True)
        relative = beliefs[level].sub_(peak).clamp_(min=floor).exp_()
        messages = (transitions[level] @ relative).clamp_(min=LEAST_MESSAGE).log_().add_(peak)
        if level.start:
            add_at_(beliefs, 0, parents, messages)
    return messages[0, :, 0]
