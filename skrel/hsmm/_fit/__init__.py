"""EM, in memory or on a cluster, and the checks of its result."""
