"""Modules built on CP, and the compression of trained networks."""

from .compression import compress
from .compression.folders import from_pretrained
from .compression.inference import for_inference
from .compression.loading import load_compressed
from .distillation import distill
from .embedding import CPEmbedding
from .layers import CPConv1d, CPConv2d, CPConv3d, CPLinear
from .report import Report

__all__ = [
    "CPConv1d",
    "CPConv2d",
    "CPConv3d",
    "CPEmbedding",
    "CPLinear",
    "Report",
    "compress",
    "distill",
    "for_inference",
    "from_pretrained",
    "load_compressed",
]
