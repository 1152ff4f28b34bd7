"""What the solvers for CP models share, whatever their loss.

*Held-out* entries are those that the option `holdout` keeps out of the fit. The *held rows* of a
factor have nothing to do with them: they are the rows that a solver keeps in memory, once it has
dropped those of empty slices. A *gap* is a slice of which no cell is known.
"""
