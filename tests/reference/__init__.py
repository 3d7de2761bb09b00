"""Slow, textbook computations in NumPy and SciPy that share no code with the package, to hold it to."""
