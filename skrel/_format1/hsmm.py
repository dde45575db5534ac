"""Upgrades for the hidden model, its emissions and duration laws."""
