"""Clean labels from scores: the door to `_solver/potts/`."""
