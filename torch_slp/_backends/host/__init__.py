"""Solvers for one channel at a time, in float64 on the CPU. `../engine.py` has their units."""
