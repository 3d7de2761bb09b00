"""Speed, memory, mixing and the recovery of known classes, beside other programs."""
