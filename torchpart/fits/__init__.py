"""What `fit` and `load` return."""
