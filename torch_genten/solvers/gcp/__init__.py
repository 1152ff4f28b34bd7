"""Generalized CP: the Poisson loss by multiplicative updates, and any other by gradients."""
