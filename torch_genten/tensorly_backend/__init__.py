"""TensorLy's `torch_genten` backend. TensorLy imports this when the backend is first chosen."""

from .mttkrp import register_mttkrp
from .patches import apply_patches

# Patch before the backend is defined. If this TensorLy is incompatible, `apply_patches` raises, and
# the backend is never registered.
apply_patches()
register_mttkrp()

from .backend import GentenBackend  # noqa: E402

__all__ = ["GentenBackend"]
