"""The principal components of a wide table that stand out from noise."""

import math

import torch
from torch import Tensor

MOST_COMPONENTS, ROWS_FOR_A_COMPONENT = 20, 4
EDGE = 3.0
"""On the Tracy-Widom scale, which noise passes about twice in 1,000 tables (Johnstone, 2001)."""
STRONG = 2.0
"""Times the noise's variance. Along a weaker component, it does not pay to cut a cluster of independent variables."""
LEAST_NOISE = 1e-4
"""As a share of a column's variance."""
CLIP = 3.0
"""Standard deviations. Without it, one far value would make a component."""


def principal_scores(values: Tensor) -> Tensor:
    """[row, component], each with a mean square of 1, from `values` [row, variable].

    The columns are scaled so that their noise is alike, which a first look at the components shows.
    """
    z = _standardised(_standardised(values).clamp(-CLIP, CLIP))
    noise = 1 - (_fewest(z).T @ z).square().sum(0) / len(z)
    return _fewest(z / noise.clamp(min=LEAST_NOISE).sqrt()) * len(z) ** 0.5


def _fewest(z: Tensor) -> Tensor:
    """Orthonormal scores. Rows that are noisier than others make components too, but not once all have one length."""
    levelled = torch.nn.functional.normalize(z) * z.norm() / len(z) ** 0.5
    return torch.linalg.qr(z @ min(_standing_out(z), _standing_out(levelled), key=len).T).Q


def _standing_out(z: Tensor) -> Tensor:
    """[component, variable]"""
    (rows, width), (_, singular, axes) = z.shape, torch.linalg.svd(z, full_matrices=False)
    squares, count = singular.square(), 0
    while count < min(MOST_COMPONENTS, rows // ROWS_FOR_A_COMPONENT, width // 2):
        first = math.sqrt(rows - 1 - count)
        second = math.sqrt(width - count)
        edge = (first + second) ** 2 + EDGE * (first + second) * (1 / first + 1 / second) ** (1 / 3)
        if squares[count] <= max(STRONG * rows, edge * squares[count:].sum() / (first * second) ** 2):
            break
        count += 1
    return axes[:count]


def _standardised(values: Tensor) -> Tensor:
    """A constant column becomes 0."""
    centred = values - values.mean(0)
    return (centred / centred.square().mean(0).sqrt()).nan_to_num()
