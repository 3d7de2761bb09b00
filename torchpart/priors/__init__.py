"""Priors on weights and partitions."""
