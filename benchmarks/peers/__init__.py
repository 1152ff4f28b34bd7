"""CP-ALS by torch-genten and by its peers, each in a process of its own."""
