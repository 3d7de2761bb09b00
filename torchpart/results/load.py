"""Opening a saved run."""

import os
from pathlib import Path

from torchpart.models.optimizers import MEAN_FIELD
from torchpart.results import folder
from torchpart.results.fit import Fit
from torchpart.results.sampled import SampledFit
from torchpart.results.variational import VariationalFit


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that was saved to the folder `path`. It needs neither the original table nor the original device."""
    model, data, record = folder.read(Path(path))
    if "elbo" not in record.facts:
        return SampledFit(model, data, record)
    if "family" not in record.inference:  # saved before there was a choice
        record.inference |= {"family": MEAN_FIELD, "finalists": 1}
    return VariationalFit(model, data, record)
