"""Plots of a fit, and the page that gathers them."""

from torchpart.report import plot as plot
