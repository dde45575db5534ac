"""The forms that a semi-Markov chain takes: laws of stays, or tables of hazards."""
