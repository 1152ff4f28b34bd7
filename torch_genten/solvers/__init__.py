"""The solvers. Each has a folder, and `driver/` runs them all."""
