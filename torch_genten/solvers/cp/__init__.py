"""What the solvers for CP models share, whatever their loss."""
