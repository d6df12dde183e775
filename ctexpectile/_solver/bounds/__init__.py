"""What one fit proves about the profile loss at other thresholds."""
