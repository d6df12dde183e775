"""How well percentile curves keep to their names, in words."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.shares import (
    clear_misses,
    residuals_of,
    shares_below,
    shares_by_band,
)
from ctexpectile._report.document import Table
from ctexpectile._result import Result
from ctexpectile._solver.levels.calibration import effective_rows, share_for_new_rows


def as_percent(share: float) -> str:
    """Format a share, with as many digits as its tail needs."""
    tail = min(share, 1 - share)
    decimals = 1 if not 0 < tail < 0.005 else int(-np.log10(tail))
    return f"{share:.{decimals}%}"


def about_percentiles(result: Result) -> Iterator[str]:
    """Yield where a curve does not have its share below it."""
    settings, sample = result.settings, result.rows()
    if settings.percentiles is None:
        return
    if max(settings.percentiles) < 1:
        meant = ", ".join(f"{100 * each:g}" for each in settings.percentiles)
        yield (
            "Every percentile is below 1, but percentiles run from 0 to 100. If those "
            f"are shares, use percentiles=[{meant}]."
        )
    n, found = effective_rows(sample), shares_below(result)
    for level, residuals in enumerate(residuals_of(result)):
        share, name = float(settings.shares[level]), settings.label(level)
        tail, expected = min(share, 1 - share), share_for_new_rows(sample, residuals)
        slack = max(2 / n, np.sqrt(share * (1 - share) / n))
        if result.solution.moved[level]:  # It leaves fewer of its own rows beyond it.
            expected = min(max(share, 1 / (n + 1)), n / (n + 1))
        if tail * (n + 1) < 1 - 1e-9:
            yield (
                f"The curve for {name} is too extreme for {n:,.0f} rows: about "
                f"{as_percent(expected)} of new rows will lie below it. That "
                f"percentile needs {np.ceil(1 / tail - 1 - 1e-9):,.0f} rows or more."
            )
        elif abs(expected - share) > slack:
            yield (
                f"The curve for {name} has {as_percent(found[level])} of the rows "
                f"below it, and no level comes closer. {_cause(result)}"
            )
    yield from _about_bands(result)


def _cause(result: Result) -> str:
    if result.solution.binding.any():
        return (
            "Either y has ties there, or keeping the curves in order has moved it. Use "
            "percentiles that are further apart, or non_crossing=False."
        )
    return (
        "Usually y has ties there, as at a floor or in counts. Otherwise, the shape "
        "holds the curve back, or a threshold jumps as the level changes. Report the "
        "share attained, or use another percentile."
    )


def _about_bands(result: Result) -> Iterator[str]:
    misses = clear_misses(result)
    if not misses.any():
        return
    (ends, found), shares = shares_by_band(result), result.settings.shares[:, None]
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
    show, settings = result.features.axis.show, result.settings
    rows = [
        [f"{show(low)} to {show(high)}", *map(as_percent, shares), ""]
        for (low, high), shares in zip(ends, found.T, strict=True)
    ]
    header = [settings.title(level) for level in range(result.n_levels)]
    return Table(f"share below, by {result.features.x_name}", header, rows)


def about_moves(result: Result) -> Iterator[str]:
    moved = np.flatnonzero(result.solution.moved)
    if moved.size:
        names = " and ".join(result.settings.label(int(level)) for level in moved)
        yield (
            f"The rows are too few for a level to reach {names}, so that is an "
            "expectile curve moved outward by its leave-one-out residuals. It is "
            "calibrated for new rows, and leaves fewer of these rows beyond it."
        )
