"""The sandwich covariance, for independent rows and for clusters."""
