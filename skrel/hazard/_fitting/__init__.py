"""From risk sets to a path, on one machine or on a cluster."""
