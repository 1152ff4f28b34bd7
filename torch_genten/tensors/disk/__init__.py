"""Sparse tensors that stay on disk, and are read a part at a time. the manual has the method."""
