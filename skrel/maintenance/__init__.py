"""Decisions from distributions of life."""

__all__: list[str] = []
