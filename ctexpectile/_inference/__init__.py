"""ErrorSource and tests, computed from a result. Everything here is numbers."""
