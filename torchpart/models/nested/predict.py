"""Predictions of a nested model, from draws or from variational factors."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpart.data.new import NewRows
from torchpart.models.summaries.base import Predicted
from torchpart.models.summaries.predict import BLOCK, from_logits
from torchpart.moves.messages import LEAST_MESSAGE
from torchpart.ops.batch import spans

Lookup = Callable[[Tensor], Tensor]


def predict_nested(
    new: NewRows, partition: str, log_densities: Lookup, pi: Tensor, omega: Tensor, memberships: Lookup
) -> Iterator[Predicted]:
    """`log_densities` gives [draw, row, atom] for some values, and `memberships` [draw, group, cluster] for some of
    the fitted groups. `pi` is [draw, 1, cluster]. A new group's cluster is inferred from all its rows together.
    """
    for rows in new.chunks(whole_groups=partition == "groups"):
        groups, group = new.group[rows].unique(return_inverse=True)
        prior = torch.where((groups < new.known)[:, None], memberships(groups.clamp(max=new.known - 1)), pi)
        logits, blocks = prior.log(), list(spans(len(rows), BLOCK // (len(pi) * max(omega.shape[1:]))))
        for block in blocks:
            peak = (logs := log_densities(new.values[rows[block]])).amax(2, keepdim=True)
            logits.index_add_(1, group[block], ((logs - peak).exp() @ omega.mT).clamp(min=LEAST_MESSAGE).log() + peak)
        if partition == "groups":
            yield from_logits(group.new_empty(len(groups)).scatter_(0, group, new.group_index[rows]), logits)
            continue
        for block in blocks:
            logs, at = log_densities(new.values[rows[block]]), group[block]
            relative = (logs - (peak := logs.amax(2, keepdim=True))).exp()
            mixed = (relative @ omega.mT).clamp(min=LEAST_MESSAGE)  # [draw, row, cluster]
            joint = prior[:, at] * mixed
            shares = torch.where((groups[at] < new.known)[:, None], joint.log(), logits[:, at]).softmax(2)
            probabilities = (shares / mixed) @ omega * relative
            yield Predicted(rows[block], probabilities[:, :, None], joint.sum(2).log() + peak[..., 0])
