"""What the estimators share, so that their own modules hold only parameters."""
