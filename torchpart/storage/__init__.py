"""A run's folder, and what brings one that an earlier release saved up to date."""
