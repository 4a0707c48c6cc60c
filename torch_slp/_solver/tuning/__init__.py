"""Choosing `lam` from the data. `choice` says how the parts fit together."""
