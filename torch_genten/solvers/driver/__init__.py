"""The one outer loop, with stopping, restarts, checkpoints, holdout and interrupts."""
