"""Plots of a fit. Each takes the fit and, optionally, matplotlib axes `ax`, and returns the axes that it drew on.

A partition's `name` defaults to the finest. `at` is a view, time or response; the default is the first.
"""

from torchpart.report.chains import elbo, ranks, trace
from torchpart.report.estimates import coefficients, densities, lagged_rand, locations
from torchpart.report.partitions import cluster_map, flows, rand_indices, scatter, similarity, weights

__all__ = [
    "cluster_map",
    "coefficients",
    "densities",
    "elbo",
    "flows",
    "lagged_rand",
    "locations",
    "rand_indices",
    "ranks",
    "scatter",
    "similarity",
    "trace",
    "weights",
]
