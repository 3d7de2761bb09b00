"""A colouring of the tree: sets of views in which the tensor engine can try its splits and merges at once."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpart.kernels.built_in import stacked
from torchpart.kernels.family import Family
from torchpart.moves.split_merge import Items, split_merge
from torchpart.moves.tree import Tree
from torchpart.moves.views import Views
from torchpart.ops.batch import count_labels, one_hot, sum_rows
from torchpart.ops.random import Rng
from torchpart.priors.labels import LabelPrior


class _Likelihood(NamedTuple):
    """Of a cluster's values, and of its units' labels in each child, whose features are indicators after the values'.

    The leading axis of `statistics` is [chain × view].
    """

    family: Family
    views: int
    shapes: Tensor | None  # [chain × view, 1, child, slot], of the Dirichlet law of a cluster's weights in each child

    def log_marginal(self, statistics: Tensor) -> Tensor:
        of_values, counts = self._parts(statistics)
        logs = self.family.log_marginal(of_values).flatten(0, 1)
        if self.shapes is None:
            return logs
        both = (counts + self.shapes, self.shapes)
        after, before = (shapes.lgamma().sum(3) - shapes.sum(3).lgamma() for shapes in both)
        return logs + (after - before).sum(2)

    def draw(self, statistics: Tensor, rng: Rng) -> Tensor:
        of_values, counts = self._parts(statistics)
        atoms = self.family.draw(of_values, rng).flatten(0, 1)
        if self.shapes is None:
            return atoms
        return torch.cat([atoms, rng.log_dirichlet(counts + self.shapes).flatten(2)], 2)

    def _parts(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        sizes = (0, 0) if self.shapes is None else self.shapes.shape[2:]
        width = statistics.shape[2] - sizes[0] * sizes[1]
        return statistics[..., :width].unflatten(0, (-1, self.views)), statistics[..., width:].unflatten(2, sizes)


class ColourClass(NamedTuple):
    """None of its views is another's parent, and all have the same kind of features and number of children."""

    tree: Tree
    slots: int
    batch: int
    places: Tensor  # in the batch
    views: Tensor
    children: Tensor  # [view, child]
    family: Family
    coordinates: Tensor  # [view, unit, coordinate]

    def split_merge(
        self, features: list[Tensor], labels: Tensor, prior: LabelPrior, rng: Rng, shapes: Any, eager: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """These views' new labels, and its counts [chain × view, parent's slot, slot] before and after.

        The children's labels count only if the `shapes` [chain, view, slot] of their Dirichlet weights are given.
        """
        old, vector = labels[:, self.views].flatten(0, 1), self.tree.groups(labels)[:, self.views].flatten(0, 1)
        rows, slots = features[self.batch][:, self.places].flatten(0, 1), self.slots
        below = None
        if shapes is not None and self.children.shape[1]:
            below = shapes[:, self.children].flatten(0, 1)[:, None]
            rows = torch.cat([rows, one_hot(labels[:, self.children].flatten(0, 1).mT, slots).flatten(2)], 2)
        likelihood = _Likelihood(self.family, len(self.views), below)
        items = Items.whole(likelihood, rows, self.coordinates.repeat(len(labels), 1, 1), vector, slots)
        before = count_labels(vector * slots + old, slots**2).view(-1, slots, slots)
        new, _, after = split_merge(items, old, sum_rows(rows, old, slots), before, prior, rng, eager)
        return new.unflatten(0, (len(labels), -1)), before, after


def colour_views(views: Views, tree: Tree, slots: int) -> list[ColourClass]:
    classes, depths = [], {view: depth for depth, level in enumerate(tree.levels) for view in level}
    for at, batch in enumerate(views.batches):
        alike: dict[tuple[int, int], list[int]] = {}
        for place, view in enumerate(batch.members):
            alike.setdefault((depths[view] % 2, len(tree.children[view])), []).append(place)
        for listed in alike.values():
            places = torch.tensor(listed, device=views.device)
            children = places.new_tensor([tree.children[batch.members[place]] for place in listed])
            family, coordinates = stacked(batch.families, places), batch.coordinates[places]
            classes.append(ColourClass(tree, slots, at, places, batch.index[places], children, family, coordinates))
    return classes
