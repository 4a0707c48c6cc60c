"""The solver: problem, methods, the one convergence loop, and its result."""
