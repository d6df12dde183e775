"""The table of fits, and the intervals, bands and p-values that are read from it."""
