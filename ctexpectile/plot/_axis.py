"""An axis' own numbers for positions on x, and the ticks of a link's scale."""

from collections.abc import Callable
from datetime import tzinfo
from typing import Any

import numpy as np

from ctexpectile._input.dates import to_instants
from ctexpectile._optional import require
from ctexpectile._typing import Array
from ctexpectile.plot._canvas import library

Placing = Callable[[Any], Array]


def placing(
    axis: Any, dates: bool, zone: tzinfo | None, x: Array | None = None
) -> Placing:
    """Ready an axis for numbers or dates, and return the map to its coordinates.

    ``x`` holds the data's own values, if they are known.
    """
    frequency = _period_frequency(axis)
    if frequency is not None and not dates:
        raise ValueError(
            "pandas has drawn periods on these axes, but this model's x holds numbers. "
            "Fit with dates as x, or draw on other axes."
        )
    if x is not None and x.size and (on_bars := _on_bars(axis, dates, x)):
        return on_bars
    if not dates:
        if x is not None and x.size and (x == x.round()).all():
            _whole_ticks(axis)
        return np.asarray
    if frequency is not None:
        return _on_periods(frequency, zone, x)
    if not axis.have_units():
        _date_ticks(axis, zone)
    # matplotlib's epoch is a setting.
    epoch = library("dates").date2num(to_instants(np.array(0.0)))
    return lambda positions: np.asarray(positions) + epoch


def _on_bars(axis: Any, dates: bool, x: Array) -> Placing | None:
    """Return the map to bars that stand at 0, 1, 2 and so on, under labels of x.

    pandas draws its bars so, and matplotlib does for text.
    """
    siblings = axis.axes.get_shared_x_axes().get_siblings(axis.axes)
    kinds = (library("ticker").FixedLocator, library("category").StrCategoryLocator)
    bars = library("container").BarContainer
    if not (
        axis.axis_name == "x"
        and isinstance(axis.get_major_locator(), kinds)
        and any(isinstance(each, bars) for ax in siblings for each in ax.containers)
    ):
        return None
    ticks = np.asarray(axis.get_majorticklocs())
    if ticks.size < 2 or (ticks != np.arange(ticks.size)).any():
        return None
    try:
        labels = np.array(axis.get_major_formatter().format_ticks(ticks), dtype=float)
    except ValueError:
        labels = np.full(ticks.size, np.nan)
    first, step = labels[0], labels[1] - labels[0]
    are_of_x = not dates and np.isin(x, labels).all()
    if are_of_x and np.allclose(np.diff(labels), step):
        return lambda positions: (np.asarray(positions) - first) / step
    if are_of_x or dates or x.min() < -1 or x.max() > ticks.size:
        raise ValueError(
            "The bars on these axes stand at 0, 1, 2 and so on, whatever their labels "
            "say, so a curve in x cannot lie on them. Draw them at their own x, with "
            "ax.bar(x, heights)."
        )
    return None


def use_link_scale(ax: Any, scale: str, values: Array) -> None:
    """Make y's axis "log" or "logit", with ticks labelled as plain numbers."""
    ticker = library("ticker")
    if ax.get_yscale() != scale:
        ax.set_yscale(scale)
    shown = values[values > 0]
    # Over a short range, the axis' own ticks at the powers of ten would be too few.
    ratio = shown.max() / shown.min()
    is_central = scale == "logit" and shown.max() >= 0.5
    if is_central and ratio < 3 and shown.max() < 0.9:
        ax.yaxis.set_major_locator(ticker.AutoLocator())
    elif is_central and ratio < 1000:
        low = np.array([0.001, 0.01, 0.05, 0.2])
        ax.yaxis.set_major_locator(ticker.FixedLocator([*low, 0.5, *(1 - low[::-1])]))
    elif ratio < 1000:
        ax.yaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5)) if ratio > 8 else ticker.AutoLocator()
        )
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _whole_ticks(axis: Any) -> None:
    """Tick whole numbers such as years as they are, unless the user has chosen how."""
    ticker = library("ticker")
    if type(axis.get_major_locator()) is ticker.AutoLocator:
        axis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10])
    if type(axis.get_major_formatter()) is ticker.ScalarFormatter:
        axis.get_major_formatter().set_useOffset(False)


def _on_periods(frequency: Any, zone: tzinfo | None, x: Array | None) -> Placing:
    """Return the map to pandas' periods.

    pandas draws a row at its period's number, whether its date is that period's start
    or its end. So if the data have one date to a period, those go to whole numbers.
    """
    anchors = _in_periods(np.unique([] if x is None else x), frequency, zone)
    fractions = anchors % 1
    is_periodic = anchors.size and np.diff(anchors - fractions).all()

    def place(positions: Any) -> Array:
        placed = _in_periods(np.asarray(positions), frequency, zone)
        return placed - np.interp(placed, anchors, fractions) if is_periodic else placed

    return place


def _period_frequency(axis: Any) -> Any:
    """Return the frequency of the periods that pandas has drawn, if it has."""
    if axis.axis_name != "x":
        return None
    siblings = axis.axes.get_shared_x_axes().get_siblings(axis.axes)
    return next((ax.freq for ax in siblings if getattr(ax, "freq", None)), None)


def _in_periods(positions: Array, frequency: Any, zone: tzinfo | None) -> Array:
    """Return pandas' serial numbers of periods, with a fraction for the rest."""
    pandas = require("pandas", "Drawing on pandas' periods", "datasets")
    known = np.isfinite(positions)
    moments = pandas.DatetimeIndex(to_instants(positions[known]))
    if zone is not None:
        moments = moments.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    unit = str(getattr(frequency, "freqstr", frequency)).lstrip("0123456789")
    if unit == "B":
        raise ValueError(
            "pandas has drawn business days on these axes, which leave out the "
            "weekends that a curve passes through. Draw the series with x_compat=True."
        )
    periods = moments.to_period(unit)
    starts = periods.to_timestamp()
    stops = (periods + 1).to_timestamp()
    placed = np.full(positions.shape, np.nan)
    placed[known] = periods.asi8 + (moments - starts) / (stops - starts)
    return placed


def _date_ticks(axis: Any, zone: tzinfo | None) -> None:
    dates = library("dates")
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
    axis.axis_date(zone)
    axis.set_major_locator(locator)
    # Only the horizontal axis lacks the room for whole dates.
    across = axis.axis_name == "x"
    formatter = dates.ConciseDateFormatter if across else dates.AutoDateFormatter
    axis.set_major_formatter(formatter(locator, tz=zone))
