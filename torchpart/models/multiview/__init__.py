"""Telescopic clustering (Franzolini, De Iorio and Eriksson): a partition of the units for each view, on a tree."""
