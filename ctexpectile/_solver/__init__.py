"""Numerical core: sorted arrays in, small results out.

Matrices hold one variable per row, shape (n_variables, n_samples), so that every
variable is contiguous. Losses are weighted sums, not means.
"""
