"""The `hierarchical_normal` kernel in compiled code. `models/temporal/normal.py` defines it."""
