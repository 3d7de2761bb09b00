"""Tensor primitives that know nothing of models."""
