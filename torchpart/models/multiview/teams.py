"""Sets of views in which a split or a merge can be tried at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpart.kernels.base import Family, stacked
from torchpart.models.division import Division, divide
from torchpart.models.multiview.tree import Tree
from torchpart.models.pairs import Pair
from torchpart.models.views import Views
from torchpart.ops.random import Rng


class Team(NamedTuple):
    """None of its views is another's parent, and all have the same kind of features."""

    batch: int
    places: Tensor  # in the batch
    views: Tensor
    children: Tensor  # [view, child]
    has_children: Tensor  # [view, 1, 1]. A leaf has a stand-in child, whose labels count for nothing.
    family: Family

    def propose(
        self, features: list[Tensor], labels: Tensor, groups: Tensor, slots: int, rng: Rng, ordered: bool = True
    ) -> Division:
        """Guided by the units' labels in the parents, which are the `groups`, and in the children."""
        neighbours = torch.cat([groups[:, self.views, None], labels[:, self.children] * self.has_children], 2)
        own = features[self.batch][:, self.places]
        return divide(self.family, own, Pair.draw(labels[:, self.views], slots, rng, ordered), neighbours, rng)


def form_teams(views: Views, tree: Tree) -> tuple[list[Team], list[Team]]:
    """Those at even depths, and those at odd."""
    teams: tuple[list[Team], list[Team]] = ([], [])
    depths = {view: depth for depth, level in enumerate(tree.levels) for view in level}
    for at, batch in enumerate(views.batches):
        alike: dict[tuple[int, int], list[int]] = {}
        for place, view in enumerate(batch.members):
            alike.setdefault((depths[view] % 2, max(1, len(tree.children[view]))), []).append(place)
        for (parity, _), own in alike.items():
            places = torch.tensor(own, device=views.device)
            listed = [tree.children[batch.members[place]] for place in own]
            children = places.new_tensor([each or [tree.root] for each in listed])
            real = torch.tensor([bool(each) for each in listed], device=views.device)[:, None, None]
            teams[parity].append(Team(at, places, batch.index[places], children, real, stacked(batch.families, places)))
    return teams
