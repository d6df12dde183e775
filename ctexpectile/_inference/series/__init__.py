"""Models of the autocorrelated errors of a series."""
