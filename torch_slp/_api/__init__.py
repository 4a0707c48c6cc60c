"""The doors to the solver: `Graph`, `solve` and `Solution`. Input is checked here."""
