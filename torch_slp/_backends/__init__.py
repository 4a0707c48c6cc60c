"""The paper's primal-dual iteration: in torch, fused on the CPU, and in Triton."""
