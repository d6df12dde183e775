"""Two or more thresholds: local searches, built from exact one-threshold moves."""
