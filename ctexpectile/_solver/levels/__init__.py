"""Many levels: separate, sharing their thresholds, or kept in order."""
