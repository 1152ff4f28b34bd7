"""`tucker`: higher-order orthogonal iteration, on the kernels of CP."""
