"""Whether float32 is enough for a kernel's log densities."""

import torch
from torch import Tensor

from torchpart.kernels.family import Family
from torchpart.ops.batch import block_elements

MOST_ERROR = 0.01
"""In a row's log density."""
MOST_ROWS, BANDS = 4096, 32


def needs_float64(family: Family, values: Tensor) -> bool:
    """A log density is a sum of features times coefficients, whose terms can be far larger than the sum itself.

    They are tried for the atoms of narrow bands of the rows, which stand in for the clusters.
    """
    values = family._blanked(values)
    room = min(MOST_ROWS, max(BANDS, 8 * block_elements(values.device) // family.features(values[:1]).shape[1]))
    sample = values[:: -(-len(values) // room)]
    features = family.features(sample[family.coordinates(sample)[:, 0].argsort()])
    for band in features.chunk(BANDS):
        coefficients, _ = family.expectations(band.sum(0, keepdim=True) * (len(values) / len(sample)))
        if (band.abs() @ coefficients[0].abs()).max() * torch.finfo(torch.float32).eps > MOST_ERROR:
            return True
    return False
