"""The parts of NGSSRegressor: its rows, their likelihoods, and the laws of y and the level."""
