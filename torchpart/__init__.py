"""Bayesian clustering of grouped, multi-view and temporal data, on PyTorch.

The names in `__init__.pyi` are the public API; the other subpackages are internal. Each is imported on first use.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
