"""Mixtures for the density of some values given covariates."""
