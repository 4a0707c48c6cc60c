"""The iteration in compiled kernels for the CPU, and their launchers."""
