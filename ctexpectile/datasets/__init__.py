"""The paper's simulation designs and its two real data sets."""

from ctexpectile.datasets._fetch import fetch_dutch_boys, fetch_pitcher_salaries
from ctexpectile.datasets._simulate import make_bent_line

__all__ = ["fetch_dutch_boys", "fetch_pitcher_salaries", "make_bent_line"]
