"""The papers' studies, and the calibration of the samplers and of the default prior."""
