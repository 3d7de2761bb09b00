"""Laws for the number M of components, other than 1 + Poisson."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpart.errors import InputError
from torchpart.settings import BetaNegativeBinomial, array_of, integer, probability, table_of

Components = int | list[float] | BetaNegativeBinomial
MAX_COMPONENTS = 1000
SUM_TOLERANCE = 1e-6


def components_setting(key: str, value: Any) -> Components:
    """A fixed number, a list of the probabilities of 1, 2, ..., or a beta negative binomial law."""
    if isinstance(value, Mapping | BetaNegativeBinomial):
        return table_of(BetaNegativeBinomial)(key, value)
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return integer(1, MAX_COMPONENTS)(key, value)
    chances = array_of(probability)(key, value)
    if len(chances) > MAX_COMPONENTS or list in map(type, chances) or abs(sum(chances) - 1) > SUM_TOLERANCE:
        raise InputError(
            f"{key} must list the probabilities of 1, 2, ... components: up to {MAX_COMPONENTS:,}, that sum to 1."
        )
    return chances


def probabilities(components: Components) -> np.ndarray:
    """Of 1, 2, ..., as far as the last that is possible, or the `MAX_COMPONENTS`."""
    if isinstance(components, BetaNegativeBinomial):
        return np.exp(components._log_pmf(np.arange(1, MAX_COMPONENTS + 1)))
    return (
        np.eye(1, components, components - 1)[0]
        if isinstance(components, int)
        else np.trim_zeros(np.array(components), "b")
    )
