"""How well percentile curves keep to their names, in words."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.shares import (
    clear_misses,
    residuals_of,
    shares_below,
    shares_by_band,
    shares_for_new_clusters,
)
from ctexpectile._report.document import Table
from ctexpectile._report.rounding import position
from ctexpectile._report.rows import Reading
from ctexpectile._report.words import About
from ctexpectile._result import Result
from ctexpectile._solver.levels.calibration import (
    effective_rows,
    reachable,
    share_for_new_rows,
    slack,
)

# Warn if new clusters put this much more than a tail's share beyond its curve: 6.5% for
# 5%. A smaller value warns of smaller misses, and more often by chance.
_CLUSTER_MISS = 0.3


def as_percent(share: float) -> str:
    """Format a share, with as many digits as its tail needs."""
    tail = min(share, 1 - share)
    decimals = 1 if not 0 < tail < 0.005 else int(-np.log10(tail))
    return f"{share:.{decimals}%}"


def given_as_shares(result: Result) -> Iterator[str]:
    percentiles = result.settings.percentiles
    if percentiles and max(percentiles) < 1:
        meant = ", ".join(f"{100 * each:g}" for each in percentiles)
        yield (
            "Every percentile is below 1, but percentiles run from 0 to 100. If those "
            f"are shares, use percentiles=[{meant}]."
        )


def exact(result: Result) -> Iterator[str]:
    if result.settings.percentiles and result.is_perfect:
        yield "The curves fit y exactly, so all are the same, and no row lies below."


def _has_noisy_percentiles(result: Result) -> bool:
    return bool(result.settings.percentiles) and not result.is_perfect


class _Attained(NamedTuple):
    """How near one percentile's curve comes to its share."""

    level: int
    share: float
    expected: float  # the share of new rows that will lie below it
    is_too_extreme: bool  # for any curve, on so few rows
    is_moved_needlessly: bool  # though the rows are enough for an expectile to reach it


def _attained(result: Result) -> Iterator[_Attained]:
    if not _has_noisy_percentiles(result):
        return
    sample, shares = result.rows(), result.settings.shares
    n = effective_rows(sample)
    is_few = reachable(shares, sample, result.layout.n_coordinates) != shares
    for level, residuals in enumerate(residuals_of(result)):
        share, is_moved = float(shares[level]), result.solution.moved[level]
        expected = share_for_new_rows(sample, residuals)
        if is_moved and is_few[level]:  # It leaves fewer of its own rows beyond it.
            expected = min(max(share, 1 / (n + 1)), n / (n + 1))
        is_extreme = min(share, 1 - share) * (n + 1) < 1 - 1e-9
        yield _Attained(
            level, share, expected, is_extreme, is_moved and not is_few[level]
        )


def too_extreme(result: Result) -> Iterator[About]:
    for level, share, expected, is_too_extreme, _ in _attained(result):
        if is_too_extreme:
            n, name = effective_rows(result.rows()), result.settings.label(level)
            rows = "effective rows under these weights"
            if n == result.rows().n_observations:
                rows = "rows"
            needed = np.ceil(1 / min(share, 1 - share) - 1 - 1e-9)
            yield About(
                f"The curve for {name} is too extreme for {n:,.0f} {rows}: about "
                f"{as_percent(expected)} of new rows will lie below it. That "
                f"percentile needs {needed:,.10g} or more.",
                name,
            )


def unattained(result: Result) -> Iterator[About]:
    for level, share, expected, is_too_extreme, is_needless in _attained(result):
        misses = abs(expected - share) > slack(result.rows(), share)
        if (misses or is_needless) and not is_too_extreme:
            name, is_moved = result.settings.label(level), result.solution.moved[level]
            yield About(
                f"No expectile level attains {name}. Its curve "
                f"{'was moved outward, and ' if is_moved else ''}has "
                f"{as_percent(shares_below(result)[level])} of the rows below it. "
                f"{_cause(result)}",
                name,
            )


def new_clusters(result: Result) -> Iterator[str]:
    """Yield a message if leaving out whole clusters puts more rows beyond a curve."""
    if not _has_noisy_percentiles(result) or result.rows().clusters is None:
        return
    shares = result.settings.shares
    found = shares_for_new_clusters(result)
    excesses = np.sign(0.5 - shares) * (found - shares)
    tails = np.minimum(shares, 1 - shares)
    level = int((excesses / tails).argmax())
    if excesses[level] > max(
        _CLUSTER_MISS * tails[level], 2 / effective_rows(result.rows())
    ):
        yield (
            "The percentiles are matched to rows of these clusters. Rows of new "
            f"clusters lie further out: about {as_percent(float(found[level]))} of "
            f"them will be below the curve for {result.settings.label(level)}. For new "
            "clusters, use more extreme percentiles, or collect more clusters."
        )


def _cause(result: Result) -> str:
    if result.solution.binding.any():
        return (
            "Either y has ties there, or the curves would cross, which suggests that y "
            "needs a transform. non_crossing=False lets them."
        )
    return (
        "Usually y has ties there, as at a floor or in counts. Otherwise, the shape "
        "holds the curve back, or a threshold jumps as tau changes. Report the "
        "share attained, or use another percentile."
    )


def uneven_shares(result: Result) -> Iterator[str]:
    """Yield where in x a curve has clearly not its share of the rows below it."""
    if not _has_noisy_percentiles(result):
        return
    misses = clear_misses(result)
    if not misses.any():
        return
    ends, found = shares_by_band(result)
    shares = result.settings.shares[:, None]
    sizes = misses * abs(found - shares) / np.sqrt(shares * (1 - shares))
    level, band = np.unravel_index(sizes.argmax(), sizes.shape)
    low, high = map(result.features.axis.show, ends[band])
    yield (
        "The percentiles hold on average, but not at every x: with "
        f"{result.features.x_name} from {low} to {high}, "
        f"{as_percent(float(found[level, band]))} of the rows lie below the curve for "
        f"{result.settings.label(int(level))}. The summary has every band. Either the "
        "bent line misfits, or the shape of y's distribution changes with x. Try more "
        "thresholds, a transform of x or y, or quantile regression."
    )


def band_table(result: Result) -> Table:
    ends, found = shares_by_band(result)
    show = partial(position, result.features.axis, unit=np.ptp(ends) / 20)
    settings = result.settings
    rows = [
        [f"{show(low)} to {show(high)}", *map(as_percent, shares), ""]
        for (low, high), shares in zip(ends, found.T, strict=True)
    ]
    rows.append(["all", *map(as_percent, shares_below(result)), ""])
    header = [f"{each:.12g}%" for each in settings.percentiles or ()]
    return Table(
        f"share below each percentile, by {result.features.x_name}",
        header,
        rows,
        has_column_per_model=True,
    )


def moved(reading: Reading) -> Iterator[About]:
    """Yield each curve that was shifted outward, because no level reaches it."""
    for level in np.flatnonzero(reading.result.solution.moved).tolist():
        name = reading.result.settings.label(level)
        yield About(
            f"No expectile level reaches {name} with these rows, so that is an "
            "expectile curve moved outward by its leave-one-out residuals. It is "
            "calibrated for new rows, and leaves fewer of these rows beyond it.",
            name,
        )
