"""Inference that is peculiar to jumps."""
