"""Any graph, by maximum flows."""
