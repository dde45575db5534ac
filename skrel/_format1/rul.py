"""Upgrades for RULRegressor and the transformers."""
