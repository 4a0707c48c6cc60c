"""Accurate classes from few labels. `classify.py` says how the parts fit together."""
