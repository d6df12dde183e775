"""Standard errors, intervals and tests, computed as numbers from a fitted result."""
