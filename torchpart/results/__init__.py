"""What is worked out from draws or factors: point estimates, diagnostics, modes and criteria."""
