"""Where a run computes."""

from typing import NamedTuple

import torch


class Placement(NamedTuple):
    """Where a run computes, and the precision of its passes over the rows. Sums and parameters are always float64."""

    device: torch.device
    dtype: torch.dtype = torch.float64


CPU = Placement(torch.device("cpu"))
