"""The fused kernels for GPUs, in Triton. No other folder imports Triton."""
