"""Text files of tensors and models: their lines, their numbers, and each format."""
