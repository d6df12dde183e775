"""Starting values for a local search over several thresholds."""
