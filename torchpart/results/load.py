"""Opening a saved run."""

import os
from pathlib import Path

from torchpart.models.optimizers import MEAN_FIELD
from torchpart.ops.placement import without_default_device
from torchpart.results import folder
from torchpart.results.fit import Fit
from torchpart.results.sampled import SampledFit
from torchpart.results.variational import VariationalFit


@without_default_device()
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved run. It needs neither the original table nor the original device, and runs no code from the folder.

    Args:
        path: The run's folder. Any model or kernel of your own that it names must be registered first.

    Returns:
        The results.

    Example:
        ```python
        fit.save("runs/kept")
        print(tp.load("runs/kept").partition("observations"))
        ```
    """
    model, data, record = folder.read(Path(path))
    if "elbo" not in record.facts:
        return SampledFit(model, data, record)
    if "family" not in record.inference:  # saved before there was a choice
        record.inference |= {"family": MEAN_FIELD, "finalists": 1}
    return VariationalFit(model, data, record)
