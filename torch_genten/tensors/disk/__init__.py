"""Sparse tensors that stay on disk, and are read a part at a time. docs/guides/disk.md has the method."""
