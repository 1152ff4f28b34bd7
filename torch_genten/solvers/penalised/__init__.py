"""How the solvers meet `penalties`. Start reading at `mode_penalty.py`."""
