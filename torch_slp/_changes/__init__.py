"""Change points of a series. `selection.py` says how the parts fit together."""
