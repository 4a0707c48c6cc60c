"""The fused CPU backend: vectors, threads, kernels and their bindings."""
