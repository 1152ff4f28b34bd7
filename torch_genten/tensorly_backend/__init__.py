"""TensorLy's `torch_genten` backend. TensorLy imports this when the backend is first chosen."""

from .mttkrp import register_mttkrp
from .patches import apply_patches

# First, so that a TensorLy that does not fit is left without the backend.
apply_patches()
register_mttkrp()

from .backend import GentenBackend  # noqa: E402

__all__ = ["GentenBackend"]
