"""Sparse tensors that several processes share. docs/distributed.md has the method."""
