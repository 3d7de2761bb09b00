"""A regression for each group under a Gaussian mixture's intercepts (Colombi et al., equation 18)."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.data.grouped import GroupedData
from torchpart.errors import InputError
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.kernels.scaling import moments
from torchpart.models.grouped.items import GroupedItems
from torchpart.ops.batch import gather_rows, sum_rows
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.settings import Settings, array_of, number, positive, setting


@dataclass(frozen=True, kw_only=True)
class Coefficients(Settings):
    """Each coefficient is N(`mean`, `variance`), independently: numbers, or one for each coded covariate."""

    mean: Any = setting(array_of(number), 0.0)
    variance: Any = setting(array_of(positive))

    def _resolve(self, data: GroupedData) -> Self:
        assert data._design is not None
        names = data._design.names
        for key, value in self._to_table().items():
            if isinstance(value, list) and (len(value) != len(names) or isinstance(value[0], list)):
                raise InputError(f"model.coefficients.{key} must be one number, or one for each of {', '.join(names)}.")
        # A priori, one standard deviation of a covariate moves the value by about one of its own.
        return self._with_defaults(variance=moments(data._variables)[1] / data._design.values.var(0))


class Regression:
    """`slopes` [chain, group, covariate] are in the kernel's coordinate z. An item enters through a few sums."""

    def __init__(self, items: GroupedItems, prior: Coefficients) -> None:
        family, design, self.base = items.family, items.data._design, items.rows
        assert isinstance(family, NormalGamma) and design is not None
        self.scaling, x = family.scaling, design.values.to(self.base.device)
        z = self.scaling(items.data._variables.values.to(x.device))
        self.count, self.z, self.zz = items.collapse(torch.cat([torch.ones_like(z), z, z * z], 1)).T
        self.x, self.xz = items.collapse(x), items.collapse(x * z)
        self.xx = items.collapse((x[:, :, None] * x[:, None]).flatten(1)).unflatten(1, (x.shape[1], -1))
        mean, variance = (
            torch.tensor(value, dtype=torch.float64).expand(x.shape[1]) for value in (prior.mean, prior.variance)
        )
        self.mean, self.deviation = self.scaling.slope(mean), self.scaling.slope(variance.sqrt())

    def start(self, chains: int, rng: Rng) -> Tensor:
        """Each group's own least-squares slopes, shrunk by the prior and jittered."""
        x, share = self.x, 1 / self.count[:, None]
        by_group = self._by_group
        size, total, mean_z = by_group(self.count[None, :, None]), by_group(x[None]), by_group(self.z[None, :, None])
        gram = by_group((self.xx.flatten(1) * share)[None]).unflatten(2, self.xx.shape[1:])
        items = by_group(torch.ones_like(share)[None])
        gram = gram - (items / size**2)[..., None] * total[..., None] * total[..., None, :]
        cross = by_group((self.xz * share)[None]) - items * total * mean_z / size**2
        return self._draw(gram.expand(chains, -1, -1, -1), cross.expand(chains, -1, -1), rng)

    def rows(self, slopes: Tensor) -> Rows:
        """The items, with the features of their residuals."""
        own = gather_rows(slopes, self.base.group.expand(len(slopes), -1))  # [chain, item, covariate]
        squares = self.zz + (own * ((own[..., None, :] * self.xx).sum(-1) - 2 * self.xz)).sum(-1)
        total = self.z - (own * self.x).sum(-1)
        return self.base.with_features(torch.stack([self.count.expand_as(total), total, squares], -1))

    def draw(self, labels: Tensor, atoms: Tensor, rng: Rng) -> Tensor:
        """From the slopes' Gaussian conditional, given the atoms' coefficients."""
        _, linear, quadratic = gather_rows(atoms, labels).chunk(3, -1)  # μ / σ² and -1 / 2σ²
        gram = self._by_group(-2 * quadratic * self.xx.flatten(1)).unflatten(2, self.xx.shape[1:])
        return self._draw(gram, self._by_group(-2 * quadratic * self.xz - linear * self.x), rng)

    def log_prior(self, slopes: Tensor) -> Tensor:
        """[chain, group]"""
        return ((slopes - self.mean) / self.deviation).square().sum(-1) / -2

    def _by_group(self, values: Tensor) -> Tensor:
        return sum_rows(values, self.base.group.expand(len(values), -1), self.base.groups)

    def _draw(self, gram: Tensor, cross: Tensor, rng: Rng) -> Tensor:
        precision = self.deviation**-2
        root, _ = torch.linalg.cholesky_ex(gram + precision.diag_embed())
        solve = torch.linalg.solve_triangular
        whitened = solve(root, (cross + precision * self.mean)[..., None], upper=False)
        return solve(root.mT, whitened + rng.normal(whitened.shape), upper=True)[..., 0]
