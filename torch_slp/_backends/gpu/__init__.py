"""The fused kernels for GPUs, in Triton. Only this folder imports it."""
