"""What the built-in kernels have beyond a user's: batches of views with unlike priors."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpart.kernels.family import Family
from torchpart.ops.random import Rng


class BuiltInFamily(Family):
    """It sets `_blank`, and overrides `impute`."""

    per_view: ClassVar[tuple[str, ...]]
    """The attributes that may differ between families of one `layout`."""

    @property
    def layout(self) -> Hashable:
        return type(self), len(self.parameter_names), self._given

    def simulate(self, coefficients: Tensor, rng: Rng) -> Tensor:
        nothing = coefficients.new_full((*coefficients.shape[:-1], self._blank.shape[-1]), torch.nan)
        return self.impute(coefficients, nothing, rng)


def stacking_key(family: Family) -> Hashable:
    """Families with the same key can be `stacked`. A user's is stacked only with itself, so it keeps its own prior."""
    return family.layout if isinstance(family, BuiltInFamily) else id(family)


def stacked(families: Sequence[Any], index: Tensor) -> Any:
    """One family for tensors [..., entry, atom, last], which acts on each entry as `families[index[entry]]` does."""
    if isinstance(families[0], Family) and not isinstance(families[0], BuiltInFamily):
        return families[0]
    result = copy(families[0])
    for name in result.per_view:
        values = [getattr(family, name) for family in families]
        if hasattr(values[0], "per_view"):
            setattr(result, name, stacked(values, index))
        elif isinstance(values[0], list):
            setattr(result, name, [stacked(part, index) for part in zip(*values, strict=True)])
        elif isinstance(values[0], Tensor):
            setattr(result, name, torch.stack(values)[index, None])
        else:
            setattr(result, name, torch.tensor(values, dtype=torch.float64, device=index.device)[index, None, None])
    return result
