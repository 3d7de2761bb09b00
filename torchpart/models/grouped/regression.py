"""A regression for each group under a Gaussian mixture's intercepts (Colombi et al., equation 18)."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchpart.backends.passes import sum_by_group
from torchpart.data.grouped import GroupedData
from torchpart.errors import InputError
from torchpart.kernels.normal_wishart import NormalGamma
from torchpart.kernels.scaling import moments
from torchpart.models.grouped.sampler import GroupedItems
from torchpart.ops.batch import select
from torchpart.ops.random import Rng
from torchpart.ops.rows import Rows
from torchpart.settings import Settings, array_of, number, positive, setting


@dataclass(frozen=True, kw_only=True)
class Coefficients(Settings):
    """Each coefficient is N(`mean`, `variance`), independently: numbers, or one for each coded covariate."""

    mean: Any = setting(array_of(number), 0.0)
    variance: Any = setting(array_of(positive))

    def checked_resolve(self, data: GroupedData) -> Self:
        assert data.design is not None
        names = data.design.names
        for key, value in self.to_table().items():
            if isinstance(value, list) and (len(value) != len(names) or isinstance(value[0], list)):
                raise InputError(f"model.coefficients.{key} must be one number, or one for each of {', '.join(names)}.")
        # A priori, one standard deviation of a covariate moves the value by about one of its own.
        return self.with_defaults(variance=moments(data.variables)[1] / data.design.values.var(0))


class GroupRegression:
    """`slopes` [chain, group, covariate] are in the kernel's coordinate z.

    An item enters through a few sums over its rows. They have the item as their last axis, along which work is fastest.
    A row without its value adds nothing to them.
    """

    def __init__(self, items: GroupedItems, prior: Coefficients) -> None:
        family, design, self.base = items.family, items.design, items.rows
        assert isinstance(family, NormalGamma) and design is not None
        self.scaling, x = family.scaling, design.values.to(self.base.device)
        z, size = self.scaling(items.data.variables.values.to(x.device)), x.shape[1]
        products = torch.cat([torch.ones_like(z), z, z * z, x, x * z, (x[:, :, None] * x[:, None]).flatten(1)], 1)
        sums = items.sum_by_item(products.masked_fill(z.isnan(), 0)).T.contiguous()
        (self.count, self.z, self.zz), self.x, self.xz, xx = sums.split([3, size, size, size**2])
        self.xx = xx.unflatten(0, (size, size))
        mean, variance = (z.new_tensor(moment, device="cpu").expand(size) for moment in (prior.mean, prior.variance))
        self.mean = self.scaling.slope(mean)
        self.deviation = self.scaling.slope(variance.sqrt())
        # The step in each slope that moves the units of high and low x apart by 1; for an indicator, exactly.
        above = x > x.mean(0)
        self.reach = 1 / ((x * above).sum(0) / above.sum(0) - (x * ~above).sum(0) / (~above).sum(0))

    def start(self, chains: int, rng: Rng) -> Tensor:
        """From each group's own regression, with an intercept, a residual variance of 1, and one row for each item."""
        sums = (self.count, self.z, self.x, self.xz, self.xx)
        items, z, x, xz, xx = (self._by_group((total / self.count.clamp(min=1))[None]) for total in sums)
        items = items.clamp(min=1)
        gram = xx - x[..., None] * x[..., None, :] / items[..., None, None]
        return self._draw(gram.expand(chains, -1, -1, -1), xz - x * (z / items)[..., None], rng)

    def rows(self, slopes: Tensor) -> Rows:
        """The items, with the features of their residuals."""
        return self.base.with_features(self._features(self._by_item(slopes)).mT)

    def path(self, slopes: Tensor, step: Tensor) -> Tensor:
        """[chain, power, feature, item]: those features at `slopes` + t `step`, as a quadratic in t."""
        item_slopes, step = self._by_item(slopes), self._by_item(step)
        path = item_slopes.new_zeros(len(item_slopes), 3, 3, self.base.count)
        pulled = _dot(step[:, None], self.xx)
        path[:, 0] = self._features(item_slopes)
        path[:, 1, 1] = -_dot(step, self.x)
        path[:, 1, 2] = 2 * (_dot(item_slopes, pulled) - _dot(step, self.xz))
        path[:, 2, 2] = _dot(step, pulled)
        return path

    def draw(self, labels: Tensor, atoms: Tensor, rng: Rng) -> Tensor:
        """From the slopes' Gaussian conditional, given the atoms' coefficients."""
        pull = atoms[..., 1].gather(1, labels)[:, None]  # μ / σ²
        precision = -2 * atoms[..., 2].gather(1, labels)[:, None]
        cross = (precision * self.xz).addcmul_(pull, self.x, value=-1)
        return self._draw(self._by_group(precision[:, None] * self.xx), self._by_group(cross), rng)

    def log_prior(self, slopes: Tensor) -> Tensor:
        """[chain, group]"""
        return ((slopes - self.mean) / self.deviation).square().sum(-1) / -2

    def _features(self, item_slopes: Tensor) -> Tensor:
        squares = _dot(item_slopes, _dot(item_slopes[:, None], self.xx).sub_(self.xz, alpha=2)).add_(self.zz)
        return torch.stack([self.count.expand_as(squares), self.z - _dot(item_slopes, self.x), squares], 1)

    def _by_item(self, slopes: Tensor) -> Tensor:
        return select(slopes.mT, self.base.group)

    def _by_group(self, values: Tensor) -> Tensor:
        """From [chain, ..., item] to [chain, group, ...]."""
        return sum_by_group(self.base, values.flatten(0, -2)).unflatten(0, values.shape[:-1]).movedim(-1, 1)

    def _draw(self, gram: Tensor, cross: Tensor, rng: Rng) -> Tensor:
        precision = self.deviation**-2
        root, _ = torch.linalg.cholesky_ex(gram + precision.diag_embed())
        solve = torch.linalg.solve_triangular
        whitened = solve(root, (cross + precision * self.mean)[..., None], upper=False)
        return solve(root.mT, whitened + rng.normal(whitened.shape), upper=True)[..., 0]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Along the covariates, the last axis but one. Summing over an axis of length 1 costs more than the product."""
    product = first * second
    return product.squeeze(-2) if product.shape[-2] == 1 else product.sum(-2)
