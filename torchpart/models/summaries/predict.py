"""What the models' predictions share. New items are judged by the fit, and do not change it."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpart.kernels.family import Family
from torchpart.models.summaries.base import Predicted
from torchpart.moves.messages import smooth
from torchpart.moves.tree import Tree
from torchpart.ops.batch import spans

BLOCK = 2**22
"""How many numbers a block of items holds, over all draws and components."""
BySlice = Callable[[slice, int], Tensor]


def log_densities(family: Family, atoms: Tensor, values: Tensor) -> Tensor:
    """[draw, row, slot] for `atoms` [draw, slot, feature], with missing `values` [row, variable] summed out."""
    missing = values.isnan()
    features = family.features(family._blanked(values))
    result = features @ atoms.mT
    for pattern in missing[missing.any(1)].unique(dim=0):
        rows = (missing == pattern).all(1)
        result[:, rows] = 0.0 if family._lacks_all(pattern) else features[rows] @ family.without(atoms, pattern).mT
    return result


def from_logits(items: Tensor, logits: Tensor) -> Predicted:
    """For one slice, from the joint log density [draw, item, component] of an item and its label."""
    return Predicted(items, logits.softmax(2)[:, :, None], logits.logsumexp(2))


def over_a_tree(tree: Tree, units: int, width: int, evidence: BySlice, transitions: BySlice) -> Iterator[Predicted]:
    """New units' labels in a hidden Markov tree of slices. A unit takes `width` numbers to work on.

    For some units and a slice, `evidence` gives log densities [draw, unit, slot], and `transitions` weights
    [draw, unit or 1, parent's slot, slot], which need not be normalised.
    """
    for block in spans(units, BLOCK // width):
        logs = torch.stack([evidence(block, at) for at in range(len(tree.names))], 2)
        steps = torch.stack(torch.broadcast_tensors(*(transitions(block, at) for at in range(len(tree.names)))), 2)
        # Units that share their transitions go side by side. Otherwise each is a member of the batch.
        draws, members, *_ = steps.shape
        steps, logs = steps.flatten(0, 1), logs.unflatten(1, (members, -1)).flatten(0, 1).movedim(1, 3)
        marginals, total = smooth(tree, logs, steps)
        _, constant = smooth(tree, torch.zeros_like(logs), steps)
        by_unit = marginals.movedim(3, 1).reshape(draws, -1, *logs.shape[1:3])
        yield Predicted(torch.arange(block.start, block.stop), by_unit, (total - constant).reshape(draws, -1))
