"""Least squares on the stored entries alone: with a given penalty, or with a learned prior."""
