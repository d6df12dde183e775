"""Points, bands, and the strip of thresholds' confidence sets."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import Placing

# More points are drawn as a density: dots would hide each other, and be slow to draw.
_MOST_DOTS = 20_000
_POINTS = "ctexpectile points"
_STRIP = "ctexpectile strip"
# One row of confidence sets, as a share of the axes' height. More is clearer, and
# leaves less for the data.
_LANE = 0.028
# The same for all those rows together.
_MOST_HEIGHT = 0.25
# The axes hold all of a band, unless it reaches past the data and the curves by this
# share of their range. More would let one flaring end flatten them.
_BAND_REACH = 0.5
# A point is far out from so many times the range of the curves and the central 80% of
# y.
_FAR = 4.0
# A dot's least area, in square points. A smaller one cannot be seen in print.
_LEAST_AREA = 9.0
_DOMAINS = {"log": (0.0, np.inf), "logit": (0.0, 1.0)}  # of an axis' scale


def draw_points(
    ax: Any,
    x: Array,
    y: Array,
    weights: Array | None,
    colours: Any = None,
    label: str | None = None,
) -> list[Any]:
    """Draw the data, and return the keys that the legend needs for them."""
    if x.size > _MOST_DOTS:
        return _draw_density(ax, x, y, weights, label or "rows")
    size = float(np.clip(250 / np.sqrt(max(x.size, 1)), 2, 18))
    style = (
        {"color": "0.6", "alpha": 0.7}
        if colours is None
        else {"color": colours, "alpha": 0.4}
    )
    uneven = weights is not None and weights.size > 0 and np.ptp(weights) > 0
    areas: Array | float = size
    if weights is not None and weights.size:
        # All grow together until the lightest can be seen, up to twice the usual area.
        least, relative = min(_LEAST_AREA, size), weights / weights.mean()
        unit = np.clip(least / relative.min(), size, 2 * size)
        areas = (unit * relative).clip(least, 25 * size)
    # They lie above any band, and below the curves.
    ax.scatter(x, y, s=areas, lw=0, rasterized=True, zorder=1.5, gid=_POINTS, **style)
    keys = _draw_off_scale(ax, x, y)
    if not (uneven or label):
        return keys
    if uneven:
        label = f"{label},\nareas by weight" if label else "rows, with areas\nby weight"
    return [ax.scatter([], [], s=2 * size, color="0.6", lw=0, label=label), *keys]


def _draw_off_scale(ax: Any, x: Array, y: Array) -> list[Any]:
    """Mark on the axes' edges the points at 0 or 1 that a log or logit axis lacks."""
    ends = _DOMAINS.get(ax.get_yscale(), ())
    style = {"color": "0.6", "ms": 4, "ls": "", "clip_on": False, "scaley": False}
    keys = []
    for end, edge, marker in zip(ends, (0.0, 1.0), "v^", strict=False):
        if (at_end := x[y == end]).size:
            keys += ax.plot(
                at_end,
                np.full(at_end.size, edge),
                marker=marker,
                transform=ax.get_xaxis_transform(),
                label=f"points at {end:g},\noff the scale",
                **style,
            )
    return keys


def tell_points_apart(ax: Any, colour: Any) -> None:
    """Give each display's points its curve's colour, if they are not all the same.

    ``colour`` is that of the latest display, which has one curve.
    """
    drawn = [each for each in ax.collections if each.get_gid() == _POINTS]
    for latest in drawn[-1:]:
        vars(latest).setdefault("ctexpectile_colour", colour)
    if any(not np.array_equal(x.get_offsets(), drawn[0].get_offsets()) for x in drawn):
        for each in drawn:
            if hasattr(each, "ctexpectile_colour"):
                each.set_color(each.ctexpectile_colour)


def _draw_density(
    ax: Any, x: Array, y: Array, weights: Array | None, what: str
) -> list[Any]:
    greys = canvas.library("colors").LinearSegmentedColormap.from_list(
        "density", ["0.92", "0.55"]
    )
    logs = [ax.get_xscale() == "log", ax.get_yscale() == "log"]
    shown = ((x > 0) | (not logs[0])) & ((y > 0) | (not logs[1]))
    scales = {
        f"{k}scale": "log" if log else "linear"
        for k, log in zip("xy", logs, strict=True)
    }
    if weights is not None:
        scales |= {"C": weights[shown], "reduce_C_function": np.sum}  # type: ignore[dict-item]
    ax.hexbin(
        x[shown],
        y[shown],
        gridsize=110,
        bins="log",
        mincnt=1,
        cmap=greys,
        lw=0.1,
        zorder=0,
        **scales,
    ).set_rasterized(True)
    label = f"{x.size:,} {what}, log\n{'density' if weights is None else 'weight'}"
    return [ax.fill_between([], [], color="0.7", label=label)]


def draw_band(ax: Any, x: Array, band: Array, colour: Any) -> None:
    """Shade a band. It leaves the axes' limits to ``make_room``."""
    with same_limits(ax):
        ax.fill_between(x, *band.T, color=colour, alpha=0.25, lw=0)


@contextmanager
def same_limits(ax: Any) -> Iterator[None]:
    """Let what is drawn inside leave the data's limits as they are."""
    limits, ignores = ax.dataLim.frozen(), ax.ignore_existing_data_limits
    yield
    ax.dataLim, ax.ignore_existing_data_limits = limits, ignores


def far_outliers(y: Array, curves: Array) -> Array:
    """Say which points lie so far out that they would flatten all the others."""
    if not y.size:
        return np.zeros(0, dtype=bool)
    bulk = np.append(np.nanquantile(y, [0.1, 0.9]), curves)
    low, high = np.nanmin(bulk), np.nanmax(bulk)
    return np.asarray(
        (np.maximum(low - y, y - high) > _FAR * (high - low)) & (low < high)
    )


def make_room(
    ax: Any, x: float, values: Array, bands: Array | None, share: float
) -> bool:
    """Stretch the limits to these values and any bands, and by the strip's share.

    Say whether the bands fit.
    """
    scale = ax.yaxis.get_transform()
    low, high = _DOMAINS.get(ax.get_yscale(), (-np.inf, np.inf))

    def extremes(values: Array) -> Array | None:
        shown = values[(low < values) & (values < high)]
        return (
            scale.transform(np.array([shown.min(), shown.max()]))
            if shown.size
            else None
        )

    ends, fits = extremes(values), True
    if ends is None:
        return fits
    if bands is not None and (wanted := extremes(bands)) is not None:
        reach = ends + _BAND_REACH * np.ptp(ends) * np.array([-1, 1])
        is_near = (reach[0] <= wanted) & (wanted <= reach[1]) | (np.ptp(ends) == 0)
        fits = bool(is_near.all())
        # An end that cannot be shown anyway takes little room.
        wanted = np.where(is_near, wanted, ends + (reach - ends) / 5)
        ends = np.array([min(ends[0], wanted[0]), max(ends[1], wanted[1])])
    ends += (
        np.ptp(ends)
        * share
        / (1 - share)
        * np.array([0, 1] if ax.yaxis_inverted() else [-1, 0])
    )
    ax.update_datalim([(x, y) for y in scale.inverted().transform(ends)], updatex=False)
    ax.autoscale_view()
    return fits


def draw_strip(
    ax: Any,
    place: Placing,
    sets: list[list[Array]],
    thresholds: Array,
    colours: list[Any],
) -> float:
    """Draw each curve's confidence sets along the foot, and return the share they take.

    Sets that would touch go in lanes of their own, above those of any earlier display.
    A dotted line crosses the holes in a set.
    """
    lanes = []
    n_lanes = 0
    extent = max(np.ptp(ax.dataLim.intervalx), np.finfo(float).tiny)
    for own in sets:
        stops: list[float] = []
        for pieces in map(place, own):
            free = [
                k for k, stop in enumerate(stops) if stop + extent / 50 < pieces[0, 0]
            ]
            lane = free[0] if free else len(stops)
            stops[lane : lane + 1] = [pieces[-1, 1]]
            lanes.append(n_lanes + lane)
        n_lanes += len(stops)
    taken = [line.get_ydata()[0] for line in ax.lines if line.get_gid() == _STRIP]
    foot = max(taken, default=0.0)
    height = min(_LANE, _MOST_HEIGHT / max(n_lanes, 1))
    heights = iter(foot + height * (1 + np.array(lanes)))
    for own, places, colour in zip(sets, thresholds, colours, strict=True):
        style = {
            "color": colour,
            "transform": ax.get_xaxis_transform(),
            "scaley": False,
        }
        for pieces, threshold in zip(map(place, own), place(places), strict=False):
            y = next(heights)
            ends = np.column_stack([pieces, np.full(len(pieces), np.nan)]).ravel()
            ax.plot(
                ends, np.full(ends.size, y), "|-", ms=5, lw=1.6, gid=_STRIP, **style
            )
            if len(pieces) > 1:
                ax.plot(pieces[[0, -1], [0, 1]], [y, y], ":", lw=0.8, **style)
            ax.plot([threshold], [y], "o", ms=4, **style)
    return float(min(foot + height * n_lanes, 0.5))
