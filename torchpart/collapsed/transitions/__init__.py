"""Each prior on the partitions of several views or times, in compiled code."""
