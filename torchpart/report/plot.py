"""Plots of a fit. Each returns the matplotlib axes that it drew on.

The functions share their arguments:

- `fit` is the result of `fit` or `load`.
- `ax` are the axes to draw on; by default, those of a new figure.
- `name` is a partition; by default, the finest.
- `at` is a view, a time or a response; by default, the first.

Example:
    ```python
    tp.plot.scatter(fit).figure.savefig("clusters.png")
    ```
"""

from torchpart.report.chains import elbo, ranks, trace
from torchpart.report.estimates import (
    coefficients,
    densities,
    lagged_rand,
    locations,
    predictive_check,
    profile,
    trajectories,
)
from torchpart.report.partitions import cluster_map, flows, rand_indices, scatter, similarity, weights

__all__ = [
    "cluster_map",
    "coefficients",
    "densities",
    "elbo",
    "flows",
    "lagged_rand",
    "locations",
    "predictive_check",
    "profile",
    "rand_indices",
    "ranks",
    "scatter",
    "similarity",
    "trace",
    "trajectories",
    "weights",
]
