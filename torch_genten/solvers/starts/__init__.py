"""The factors from which a solver begins."""
