"""Causal transformers for long tables. They keep the id and time columns."""

from skrel.preprocessing._baseline import BaselineRemover

__all__ = ["BaselineRemover"]
