"""Remaining life for rows as they arrive."""

from skrel.streaming._monitor import FleetMonitor

__all__ = ["FleetMonitor"]
