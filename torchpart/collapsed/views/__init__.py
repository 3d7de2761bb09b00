"""The engine and its moves, for units that have a label in each view or at each time."""
