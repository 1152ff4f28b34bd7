"""The solvers that evaluate the model at the stored entries: completion and the other losses."""
