"""Checks on scalar parameters, and the limits on how much work one may ask for."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

# These limits turn a mistaken argument into an error, rather than a fit that exhausts
# time or memory. Here, each local search and confidence set refits all the thresholds.
MOST_THRESHOLDS = 50
# The joint covariance has a block for each pair of levels.
MOST_LEVELS = 100
# Each category is a row and a column of every covariance.
MOST_CATEGORIES = 200
# Each grid point can cost a fit.
MOST_GRID_POINTS = 100_000
# The test factors a square matrix with a row for each candidate at each level.
MOST_TEST_CANDIDATES = 5000
# A jump's candidate may add two rows, and its variables are held at every candidate.
MOST_JUMP_CANDIDATES = 1000
# A lag costs a band of each matrix. This is two years of weeks.
MOST_LAGS = 104
# Every draw or replicate is kept in memory.
MOST_RESAMPLES = 1_000_000
# With fewer rows for each lag, an autoregression can fit the noise almost exactly.
_ROWS_PER_LAG = 4


def is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_share(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if is_real(value) and 0 < value < 1:
        return float(value)
    hint = ""
    if is_real(value) and 1 < value < 100:
        hint = f" For {float(value):g}%, use {name}={float(value) / 100:g}."
    raise ValueError(f"{name} must be strictly between 0 and 1, got {value!r}.{hint}")


def check_ar_order(value: Any, n_times: int | None) -> int | None:
    """Return the order of a series' autoregression, or ``None`` for ``"auto"``."""
    if isinstance(value, str):
        check_option(value, "ar_order, if not a number,", "auto")
        return None
    order = check_count(value, "ar_order", 0)
    if n_times is None:
        raise ValueError(
            f"ar_order={order} describes a series, but fit was given no times. Pass "
            "each row's time as time=, or use ar_order='auto'."
        )
    most = min(n_times // _ROWS_PER_LAG, MOST_LAGS)
    if order > most:
        raise ValueError(
            f"ar_order={order} is too high for {n_times} rows. Use at most {most}, or "
            "ar_order='auto'."
        )
    return order


def check_levels(values: Any, name: str) -> tuple[float, ...]:
    """Return one or more distinct expectile levels, in ascending order."""
    return _distinct(values, name, lambda each: check_share(each, "tau"))


def check_percentiles(values: Any) -> tuple[float, ...]:
    def check(value: Any) -> float:
        if is_real(value) and 0 < value < 100:
            return float(value)
        raise ValueError(
            f"percentiles must be strictly between 0 and 100, got {value!r}. For a 90% "
            "prediction interval, use percentiles=(5, 95)."
        )

    return _distinct(values, "percentiles", check)


def _distinct(
    values: Any, name: str, check: Callable[[Any], float]
) -> tuple[float, ...]:
    given = (
        list(values)
        if np.iterable(values) and not isinstance(values, str)
        else [values]
    )
    if not 1 <= len(given) <= MOST_LEVELS:
        raise ValueError(
            f"{name} must hold 1 to {MOST_LEVELS} values, got {len(given)}."
        )
    levels = sorted(map(check, given))
    if len(set(levels)) < len(levels):
        raise ValueError(f"{name} repeats a value: {levels}. Give each value once.")
    return tuple(levels)


def check_count(value: Any, name: str, least: int, most: int | None = None) -> int:
    """Return an integer within its limits."""
    if is_integer(value) and value >= least and (most is None or value <= most):
        return int(value)
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be an integer {limits}, got {value!r}.")


def check_digits(digits: Any) -> int | None:
    return None if digits is None else check_count(digits, "digits", 1, 17)


def check_index(index: Any, n_thresholds: int) -> int:
    """Return the index of one of a model's thresholds."""
    if n_thresholds == 0:
        raise ValueError(
            "This model has no threshold. Fit with n_thresholds=1 or more."
        )
    return check_count(index, "index", 0, n_thresholds - 1)


def check_below(value: Any, name: str, limit: float) -> float:
    """Return a number from 0 up to, but not including, the limit."""
    if is_real(value) and 0 <= value < limit:
        return float(value)
    raise ValueError(f"{name} must be at least 0 and below {limit:g}, got {value!r}.")


def check_option(value: Any, name: str, *options: Any) -> Any:
    """Return the option that the value stands for."""
    plain = value.item() if isinstance(value, np.generic) else value
    for option in options:
        if isinstance(plain, type(option)) and plain == option:
            return option
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}."
    )


def check_flag(value: Any, name: str) -> bool:
    return bool(check_option(value, name, False, True))


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None or (is_integer(n_jobs) and n_jobs != 0):
        return n_jobs
    raise ValueError(
        f"n_jobs must be None or an integer other than 0, got {n_jobs!r}. Use -1 for "
        "all processors."
    )


def check_seed(random_state: Any) -> int:
    """Return an integer seed, without touching NumPy's global random state."""
    if is_integer(random_state) and random_state >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**63, dtype=np.int64))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    raise ValueError(
        "random_state must be None, a non-negative integer, a numpy Generator or a "
        f"RandomState, got {random_state!r}."
    )
