"""Choosing `lam` from the data. `choose_lam.py` explains how the parts fit together."""
