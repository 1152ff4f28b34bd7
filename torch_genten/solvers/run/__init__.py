"""What all solvers share: the outer loop, options, starts, checkpoints and interrupts."""
