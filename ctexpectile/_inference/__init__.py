"""Uncertainty, tests and summaries, computed from plain arrays."""
