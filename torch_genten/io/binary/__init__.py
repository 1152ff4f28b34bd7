"""Binary files: our own format, and the arrays of other programs."""
