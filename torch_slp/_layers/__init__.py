"""The PyG layers, which either unroll the iteration or solve to the optimum."""
