"""The PyG layers, with their steps, and `exact/` for the one that runs to the optimum."""
