"""Inference across independent groups, each with a fit of its own."""
