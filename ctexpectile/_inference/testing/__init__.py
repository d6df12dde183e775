"""The two tests for a bend, and what they share."""
