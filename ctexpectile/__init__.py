"""Continuous threshold (bent-line) expectile regression."""

__version__ = "0.1.0"
