"""The searches for thresholds. Each knows only a ``ProfileLoss``."""
