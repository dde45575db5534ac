"""Upgrades for the gamma-level models."""
