"""Fits at several expectile levels: separate, sharing thresholds, or kept in order."""
