"""This checkout beside an earlier commit."""
