"""Compiles the Triton kernels for GPUs that are not here, and reads the result."""
