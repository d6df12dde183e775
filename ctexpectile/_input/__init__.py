"""Data frames, dates, weights and parameters become checked arrays."""
