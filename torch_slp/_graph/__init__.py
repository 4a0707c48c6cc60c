"""The internal graph: canonical edges, and the structures that are derived from them."""
