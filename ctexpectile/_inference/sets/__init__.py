"""The confidence sets of the thresholds."""
