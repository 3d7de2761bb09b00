"""How the modes of a run differ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from torchpart.errors import listing
from torchpart.results.partitions import adjusted_rand_index

if TYPE_CHECKING:
    from torchpart.fits.fit import Fit

LISTED, PLOTTED = 8, 3
"""The most modes that the page shows in its table, and in plots."""


def modes_table(fit: Fit) -> pd.DataFrame:
    """Where a partition has slices, its figures are their means."""
    rows = []
    for index, found in enumerate(fit.summary()["modes"][:LISTED]):
        mode = fit.mode(index)
        row = {"mode": index, "chains": listing(found["chains"]), "stacking weight": found["weight"]}
        for name in fit._partitions:
            row[f"clusters of {name}"] = float(np.mean(mode.summary()["clusters"][name]))
            row[f"ARI of {name} with mode 0"] = float(likeness(fit, mode, name).mean())
        row |= {"mean log likelihood": float(mode.trace("log_likelihood").mean()), "LPML": found.get("lpml", np.nan)}
        rows.append(row | {"converged within it": "yes" if mode.summary()["converged"] else "no"})
    return pd.DataFrame(rows)


def likeness(first: Fit, second: Fit, name: str) -> np.ndarray:
    """[slice]: the adjusted Rand index of their point estimates."""
    estimates = (torch.atleast_2d(fit._estimate(name).clusters).numpy() for fit in (first, second))
    return np.array([adjusted_rand_index(*pair) for pair in zip(*estimates, strict=True)])
