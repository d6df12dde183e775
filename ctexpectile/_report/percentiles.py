"""How well percentile curves keep to their names, in words."""

from collections.abc import Iterator
from functools import partial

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


def about_percentiles(result: Result) -> Iterator[str]:
    """Yield where a curve does not have its share below it."""
    settings = result.settings
    sample = result.rows()
    if settings.percentiles is None:
        return
    if max(settings.percentiles) < 1:
        meant = ", ".join(f"{100 * each:g}" for each in settings.percentiles)
        yield (
            "Every percentile is below 1, but percentiles run from 0 to 100. If those "
            f"are shares, use percentiles=[{meant}]."
        )
    if result.is_perfect:
        yield "The curves fit y exactly, so all are the same, and no row lies below."
        return
    n = effective_rows(sample)
    found = shares_below(result)
    rows = (
        "rows" if n == sample.n_observations else "effective rows under these weights"
    )
    is_few = (
        reachable(settings.shares, sample, result.layout.n_coordinates)
        != settings.shares
    )
    for level, residuals in enumerate(residuals_of(result)):
        share = float(settings.shares[level])
        name = settings.label(level)
        tail = min(share, 1 - share)
        expected = share_for_new_rows(sample, residuals)
        moved = result.solution.moved[level]
        if moved and is_few[level]:  # It leaves fewer of its own rows beyond it.
            expected = min(max(share, 1 / (n + 1)), n / (n + 1))
        if tail * (n + 1) < 1 - 1e-9:
            yield (
                f"The curve for {name} is too extreme for {n:,.0f} {rows}: about "
                f"{as_percent(expected)} of new rows will lie below it. That "
                f"percentile needs {np.ceil(1 / tail - 1 - 1e-9):,.10g} or more."
            )
        elif abs(expected - share) > slack(sample, share) or (
            moved and not is_few[level]
        ):
            yield (
                f"No level attains {name}. Its curve "
                f"{'was moved outward, and ' if moved else ''}has "
                f"{as_percent(found[level])} of the rows below it. {_cause(result)}"
            )
    yield from _about_new_clusters(result)
    yield from _about_bands(result)


def _about_new_clusters(result: Result) -> Iterator[str]:
    """Yield a message if leaving out whole clusters puts more rows beyond a curve."""
    if result.rows().clusters is None:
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
        "holds the curve back, or a threshold jumps as the level changes. Report the "
        "share attained, or use another percentile."
    )


def _about_bands(result: Result) -> Iterator[str]:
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
    header = [settings.title(level) for level in range(result.n_levels)]
    return Table(
        f"share below, by {result.features.x_name}",
        header,
        rows,
        has_column_per_model=True,
    )


def about_moves(result: Result) -> Iterator[str]:
    """Yield which curves were shifted outward, because no level reaches them."""
    moved = np.flatnonzero(result.solution.moved)
    if moved.size:
        names = " and ".join(result.settings.label(int(level)) for level in moved)
        yield (
            f"No level reaches {names} with these rows, so that is an "
            "expectile curve moved outward by its leave-one-out residuals. It is "
            "calibrated for new rows, and leaves fewer of these rows beyond it."
        )
