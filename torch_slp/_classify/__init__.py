"""Accurate classes from few labels. `classify.py` says how the parts fit together."""

from .._old_names import old_attributes

__getattr__ = old_attributes(__name__)
