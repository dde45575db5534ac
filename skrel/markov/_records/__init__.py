"""From a table of states to rows, episodes and visits in whole steps, and their counts."""
