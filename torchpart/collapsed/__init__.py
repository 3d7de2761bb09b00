"""The CPU's engine: compiled loops over the items, with the atoms integrated out.

The tensor code defines every model without it, so a reader can skip this folder.
"""
