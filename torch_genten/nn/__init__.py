"""Modules for training with CP models."""

from .embedding import CPEmbedding

__all__ = ["CPEmbedding"]
