"""The solver's algorithms, one in each file. `method.py` has their base class."""
