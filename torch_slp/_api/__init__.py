"""The public entry points `Graph`, `solve` and `total_variation`, which validate all input."""
