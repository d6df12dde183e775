"""The designs that the studies draw from."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from ctexpectile.datasets import make_bent_line

TRUTH = np.array([1.0, 3.0, -2.0, 1.0, 1.5])
PARAMETERS = ["beta0", "beta1", "beta2", "gamma", "t"]
# The mildest of the paper's scenarios and errors, and the hardest.
EXTREMES = [("iid", "normal"), ("heteroscedastic", "t4")]

Data = tuple[np.ndarray, np.ndarray]


class Design(NamedTuple):
    """One of the paper's designs, or a variation on one."""

    scenario: str = "iid"
    error: str = "normal"
    tau: float = 0.5
    n: int = 200

    def draw(self, rng: np.random.Generator, **changes: object) -> Data:
        return make_bent_line(
            self.n,
            tau=self.tau,
            error=self.error,
            heteroscedastic=self.scenario == "heteroscedastic",
            random_state=rng,
            **changes,
        )


def paper_designs(
    errors: tuple[str, ...] = ("normal", "t4", "mixture"),
    taus: tuple[float, ...] = (0.3, 0.5, 0.8),
    sizes: tuple[int, ...] = (200, 400),
) -> list[Design]:
    scenarios = ("iid", "heteroscedastic")
    return [Design(*cell) for cell in product(scenarios, errors, taus, sizes)]


def curve(
    X: np.ndarray, threshold: object = 1.5, slope_change: float = -2.0
) -> np.ndarray:
    """Return the paper's true expectile."""
    x, z = X.T
    return 1 + 3 * x + slope_change * np.maximum(x - threshold, 0) + z


@cache
def expectile_of(name: str, tau: float) -> float:
    """Return the expectile of a SciPy distribution, from a million quantiles."""
    shares = (np.arange(10**6) + 0.5) / 10**6
    return float(stats.expectile(getattr(stats, name).ppf(shares), tau))


@cache
def student_expectile(dof: float, tau: float) -> float:
    """Return the expectile of Student's t, whose tails quantiles would miss."""

    def balance(e: float) -> float:
        law = stats.t(dof)
        above = (dof + e**2) / (dof - 1) * law.pdf(e) - e * law.sf(e)
        return tau * above - (1 - tau) * (above + e)

    return brentq(balance, -50, 50)


def clustered(
    rng: np.random.Generator, tau: float, n_clusters: int, slope_change: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw clusters of 8 rows, in which x's normal score and the error correlate.

    The correlation is 0.5 for each, and the margins are the paper's.
    """
    labels = np.arange(n_clusters).repeat(8)
    score, error = (
        rng.normal(size=(2, n_clusters))[:, labels] + rng.normal(size=(2, labels.size))
    ) / np.sqrt(2)
    X = np.column_stack(
        [6 * stats.norm.cdf(score) - 2, rng.normal(1, 0.5, labels.size)]
    )
    return X, curve(X, 1.5, slope_change) + error - expectile_of("norm", tau), labels


def covers(intervals: np.ndarray, truth: object) -> np.ndarray:
    """Say which intervals hold the truth; a NaN interval does not."""
    return (intervals[..., 0] <= truth) & (truth <= intervals[..., 1])


def hits_and_widths(intervals: np.ndarray, truth: object) -> np.ndarray:
    return np.array([covers(intervals, truth), np.ptp(intervals, axis=1)])


def ends_of(records: list[dict]) -> np.ndarray:
    """Return the intervals in some of a summary's records."""
    return np.array([[record["lower"], record["upper"]] for record in records])
