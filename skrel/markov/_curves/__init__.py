"""Reliability curves and mean times, with their sampling error."""
