"""From a table to risk sets: times, labels, covariates, and who is at risk when."""
