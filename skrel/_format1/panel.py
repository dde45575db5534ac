"""Upgrades for the input layer."""
