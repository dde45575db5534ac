"""Compiled loops: risk sets (at_risk), sums over rows (passes), the filters and the evidence."""
