"""The engine and its moves, for items that each have one label."""
