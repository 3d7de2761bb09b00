"""Opening a saved run."""

import os
from pathlib import Path

from torchpart.posterior import folder
from torchpart.posterior.fit import Fit
from torchpart.posterior.variational import VariationalFit


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that was saved to the folder `path`. It needs neither the original table nor the original device."""
    return VariationalFit(*folder.read(Path(path)))
