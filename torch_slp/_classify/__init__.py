"""Semi-supervised node classification. `classify.py` explains how the parts fit together."""

from .._old_names import old_attributes

__getattr__ = old_attributes(__name__)
