"""What the models' predictions share. New items are judged by the fit, and do not change it."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchpart.kernels.family import Family
from torchpart.models.summaries.base import Predicted
from torchpart.ops.batch import spans

BLOCK = 2**22
"""How many numbers a block of items holds, over all draws and components."""


def log_densities(family: Family, atoms: Tensor, values: Tensor) -> Tensor:
    """[draw, row, slot] for `atoms` [draw, slot, feature], with missing `values` [row, variable] summed out."""
    missing = values.isnan()
    features = family.features(torch.where(missing, family._blank, values))
    result = features @ atoms.mT
    for pattern in missing[missing.any(1)].unique(dim=0):
        rows = (missing == pattern).all(1)
        result[:, rows] = 0.0 if pattern.all() else features[rows] @ family.without(atoms, pattern).mT
    return result


def from_logits(items: Tensor, logits: Tensor) -> Predicted:
    """For one slice, from the joint log density [draw, item, component] of an item and its label."""
    return Predicted(items, logits.softmax(2)[:, :, None], logits.logsumexp(2))


def over_a_tree(
    units: int,
    width: int,
    order: Sequence[int],
    parent: Sequence[int],
    evidence: Callable[[slice, int], Tensor],
    transition: Callable[[slice, int], Tensor],
) -> Iterator[Predicted]:
    """New units' labels in a hidden Markov tree of slices, which `order` lists from the root down.

    For some units and a slice, `evidence` gives log densities [draw, unit, slot], and `transition` weights
    [draw, unit or 1, parent's slot, slot], of which the root's have one row. A unit takes `width` numbers to work on.
    """
    for block in spans(units, BLOCK // width):
        steps = {view: transition(block, view) for view in order}
        logs = [evidence(block, view) for view in range(len(order))]
        marginals, total = _smooth(order, parent, logs, steps)
        _, constant = _smooth(order, parent, [torch.zeros_like(view_logs) for view_logs in logs], steps)
        yield Predicted(torch.arange(block.start, block.stop), marginals, total - constant)


def _smooth(
    order: Sequence[int], parent: Sequence[int], logs: list[Tensor], steps: dict[int, Tensor]
) -> tuple[Tensor, Tensor]:
    """The labels' probabilities [draw, unit, slice, slot], and the log of the sum over them."""
    logs, beliefs, messages = list(logs), {}, {}
    for view in reversed(order):
        peak = logs[view].amax(2, keepdim=True)
        beliefs[view] = (logs[view] - peak).clamp(min=-300).exp()
        messages[view] = torch.einsum("dups,dus->dup", steps[view], beliefs[view]).clamp(min=1e-300)
        total = messages[view].log() + peak
        if view != order[0]:
            logs[parent[view]] = logs[parent[view]] + total
    marginals: dict[int, Tensor] = {}
    for view in order:
        above = marginals.get(parent[view], torch.ones_like(total)) / messages[view]
        marginals[view] = torch.einsum("dup,dups->dus", above, steps[view]) * beliefs[view]
    return torch.stack([marginals[view] for view in range(len(order))], 2), total[..., 0]
