"""Modules built on CP, and the compression of trained networks."""

from .compression import compress
from .embedding import CPEmbedding
from .folders import from_pretrained
from .layers import CPConv1d, CPConv2d, CPConv3d, CPLinear
from .loading import load_compressed

__all__ = [
    "CPConv1d",
    "CPConv2d",
    "CPConv3d",
    "CPEmbedding",
    "CPLinear",
    "compress",
    "from_pretrained",
    "load_compressed",
]
