"""Graphs as inner code sees them: canonical edges, and what is derived from them."""
