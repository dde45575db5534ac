"""Upgrades for DynamicHazardClassifier."""
