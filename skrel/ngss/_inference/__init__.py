"""From a likelihood to an estimate: its maximum, or the posterior by quadrature or MCMC."""
