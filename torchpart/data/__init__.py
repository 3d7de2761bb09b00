"""Users' tables, checked once and held as tensors, and the papers' simulators."""
