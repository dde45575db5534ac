"""The path of the coefficients, and what follows from it for rows, lives and tables."""
