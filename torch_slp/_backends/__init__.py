"""The iteration: message passing in torch, and fused CPU kernels."""
