"""Sparse tensors that several processes share. docs/guides/distributed.md has the method."""
