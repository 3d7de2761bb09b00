"""Exact laws of the models' priors, under their public name. `torchpart.priors.laws` has them, and describes them."""

from torchpart.priors.laws import *  # noqa: F403
from torchpart.priors.laws import __all__ as __all__
