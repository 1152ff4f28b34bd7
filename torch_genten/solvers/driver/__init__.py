"""The one outer loop, with stopping, restarts, checkpoints, holdout and interrupts as its parts.

None of them knows a particular kind of model. Start reading at `solver.py`, and then `run.py`.
"""
