"""Mechanisms that every family shares. Nothing here knows an estimator or a data frame."""
