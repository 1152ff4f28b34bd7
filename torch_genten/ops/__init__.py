"""The operators, and the kernels below them. Importing this registers `torch.ops.genten`."""

from . import registration

__all__ = ["registration"]
