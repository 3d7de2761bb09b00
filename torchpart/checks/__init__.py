"""Holding a user's own kernel or model to its contract."""
