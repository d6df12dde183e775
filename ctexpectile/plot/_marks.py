"""Points, bands, and the strip of thresholds' confidence sets."""

from typing import Any

import numpy as np

from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import Placing

# More points are drawn as a density: dots would hide each other, and be slow to draw.
_MOST_DOTS = 20_000
_STRIP = "ctexpectile strip"
# One row of confidence sets, as a share of the axes' height. More is clearer, and
# leaves less for the data.
_LANE = 0.028
# The same for all those rows together.
_MOST_HEIGHT = 0.25
# A band may stretch the axes by this share of the data's range. More shows more of a
# flaring band, and squeezes the data.
_BAND_REACH = 0.15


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
        return _draw_density(ax, x, y, weights)
    size = float(np.clip(250 / np.sqrt(max(x.size, 1)), 2, 14))
    style = (
        {"color": "0.6", "alpha": 0.7}
        if colours is None
        else {"color": colours, "alpha": 0.4}
    )
    uneven = weights is not None and weights.size > 0 and np.ptp(weights) > 0
    areas = (
        size if weights is None else size * (weights / weights.mean()).clip(0.08, 25)
    )
    ax.scatter(x, y, s=areas, lw=0, rasterized=True, **style)
    if not (uneven or label):
        return []
    return [
        ax.scatter(
            [],
            [],
            s=2 * size,
            color="0.6",
            lw=0,
            label=label or "rows, with areas\nby weight",
        )
    ]


def _draw_density(ax: Any, x: Array, y: Array, weights: Array | None) -> list[Any]:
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
    label = f"{x.size:,} rows, log\n{'density' if weights is None else 'weight'}"
    return [ax.fill_between([], [], color="0.7", label=label)]


def draw_band(ax: Any, x: Array, band: Array, colour: Any) -> None:
    """Shade a band. One that flares far past the data does not set the axes' limits."""
    limits = ax.dataLim.frozen()
    ax.fill_between(x, *band.T, color=colour, alpha=0.25, lw=0)
    ax.dataLim = limits


def make_room(
    ax: Any, x: float, values: Array, bands: Array | None, share: float
) -> None:
    """Stretch the data's limits to a band's near part, and by the strip's share."""
    scale = ax.yaxis.get_transform()
    shown = values[np.isfinite(values) & ((values > 0) | (ax.get_yscale() != "log"))]
    if not shown.size:
        return
    ends = scale.transform(np.array([shown.min(), shown.max()]))
    if bands is not None and np.isfinite(bands).any():
        reach = ends + _BAND_REACH * np.ptp(ends) * np.array([-1, 1])
        wanted = scale.transform(np.array([np.nanmin(bands), np.nanmax(bands)]))
        ends = wanted.clip([reach[0], ends[1]], [ends[0], reach[1]])
    ends += (
        np.ptp(ends)
        * share
        / (1 - share)
        * np.array([0, 1] if ax.yaxis_inverted() else [-1, 0])
    )
    ax.update_datalim([(x, y) for y in scale.inverted().transform(ends)], updatex=False)
    ax.autoscale_view()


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
