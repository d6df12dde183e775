"""Summaries, verdicts and warnings: numbers become words."""
