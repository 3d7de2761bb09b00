"""Each kernel's posterior predictive, in compiled code."""
