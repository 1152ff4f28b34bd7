"""The operators, and the kernels below them. Importing this registers `torch.ops.genten`."""

from . import convolution, registration

__all__ = ["convolution", "registration"]
