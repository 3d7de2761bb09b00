"""What the samplers share, in tensor code. It knows no model by name."""
