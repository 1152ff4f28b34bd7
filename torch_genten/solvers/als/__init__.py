"""Alternating least squares. Start reading at `sweep.py`."""
