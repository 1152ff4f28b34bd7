"""Sparse tensors that stay on disk, and are read a part at a time.

docs/method/disk.md has the method.
"""
