"""Opening a saved run."""

import os
from pathlib import Path

from torchpart.posterior import folder
from torchpart.posterior.fit import Fit
from torchpart.posterior.sampled import SampledFit
from torchpart.posterior.variational import VariationalFit


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that was saved to the folder `path`. It needs neither the original table nor the original device."""
    model, data, record = folder.read(Path(path))
    return (VariationalFit if "elbo" in record.facts else SampledFit)(model, data, record)
