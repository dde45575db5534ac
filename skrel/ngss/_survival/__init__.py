"""The parts of PiecewiseExponentialHazard: lifetimes, their grid, and the baseline hazard."""
