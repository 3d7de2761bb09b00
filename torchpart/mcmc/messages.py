"""The tensor engine's draw of whole paths: messages go up a hidden Markov tree or chain, and draws come down it.

It takes one step for each depth of the tree, for all units at once.
"""

import torch
from torch import Tensor

from torchpart.mcmc.paths import LOG_FLOOR
from torchpart.mcmc.tree import Tree
from torchpart.ops.batch import gather_rows
from torchpart.ops.random import invert_cdf


def draw_labels(
    tree: Tree,
    log_densities: Tensor,  # [chain, view, slot, unit]
    transitions: Tensor,  # [chain, view, parent's slot, slot]; the root's are in its first row
    uniforms: Tensor,  # [chain, view, unit]
) -> tuple[Tensor, Tensor]:
    """The labels [chain, view, unit], and each unit's log likelihood [chain, unit] with its labels summed out."""
    beliefs, transitions, uniforms = (
        tensor.transpose(0, 1).index_select(0, tree.order) for tensor in (log_densities, transitions, uniforms)
    )
    for level, parents in reversed(tree.steps):
        peak = beliefs[level].amax(2, keepdim=True)
        relative = beliefs[level].sub_(peak).clamp_(min=LOG_FLOOR).exp_()
        messages = (transitions[level] @ relative).log_().add_(peak)
        if level.start:
            beliefs.index_add_(0, parents, messages)
    labels = torch.zeros_like(uniforms, dtype=torch.int64)
    for level, parents in tree.steps:
        rows = gather_rows(transitions[level].flatten(0, 1), labels.index_select(0, parents).flatten(0, 1))
        chances = rows.mul_(beliefs[level].flatten(0, 1).mT)
        labels[level] = invert_cdf(chances.cumsum_(-1), uniforms[level].flatten(0, 1)).view_as(labels[level])
    return labels.transpose(0, 1).index_select(1, tree.place), messages[0, :, 0]
