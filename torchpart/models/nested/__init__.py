"""The shared-atoms nested models of D'Angelo and Denti (2024), which cluster groups and observations at once."""
