"""The primal-dual iteration on three backends: torch, fused CPU kernels, and Triton."""
