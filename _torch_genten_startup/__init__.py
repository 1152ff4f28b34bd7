"""Code that must run without importing torch."""
