"""Each is run from the project's root, as in `python -m scripts.benchmarks.cavi`."""
