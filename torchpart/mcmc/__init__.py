"""Moves that several models share. They know no model by name."""
