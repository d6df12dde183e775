"""Inference that follows the loss as the thresholds move: sets, intervals, bands."""
