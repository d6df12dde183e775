"""Simulation studies and timings. Run them from the top of a clone."""
