"""The passes over the rows again, each made fast on one kind of hardware. `passes` picks among them."""
