"""A figure with a panel for each column or group, and one legend for them all."""

from collections.abc import Callable, Sequence
from math import isqrt
from textwrap import fill
from typing import Any

import numpy as np

from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas

# Characters that fit above a group's panel.
_TITLE_WIDTH = 22
# Groups share y unless the typical one would fill less of the axis than this. A larger
# share shows each curve better, and makes fewer pictures comparable.
_LEAST_FILLED = 0.2


def titles(by: str, names: list[str]) -> list[str]:
    """Return the groups' titles, which name the column unless that leaves no room."""
    full = [f"{by} = {name}" for name in names]
    are_numbers = all(name.replace(".", "").isdigit() for name in names)
    return full if are_numbers or max(map(len, full)) <= _TITLE_WIDTH else names


def new_axes(values: list[Array], of_groups: bool) -> Array:
    """Return small panels for groups, or larger ones for columns, given their y."""
    count = len(values)
    if of_groups:
        ends = np.array([[np.nanmin(each), np.nanmax(each)] for each in values])
        alike = bool(np.median(np.ptp(ends, axis=1)) >= _LEAST_FILLED * np.ptp(ends))
        size = (1.6 if alike else 2.0, 1.6)
        across = max(6, isqrt(count))
        return canvas.new_panels(count, across, size, sharex=True, sharey=alike)
    return canvas.new_panels(count, 3 if count <= 9 else 4, (3.2, 3.0), sharey=True)


def label_once(axes: Array, of_groups: bool, caption: str) -> None:
    """Leave one label for each axis that a new figure's panels share."""
    figure, x_name, y_name = axes[0].figure, axes[0].get_xlabel(), axes[0].get_ylabel()
    for ax in axes:
        if of_groups or not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
        if of_groups:
            ax.set_xlabel("")
            title = fill(ax.get_title("left"), _TITLE_WIDTH)
            canvas.as_typed(ax.set_title(title, loc="left", fontsize="small"))
    if of_groups:
        canvas.as_typed(figure.supxlabel(x_name, fontsize="medium"))
        canvas.as_typed(figure.supylabel(y_name, fontsize="medium"))
    if caption:
        canvas.as_typed(figure.suptitle(caption, x=0.01, ha="left", fontsize="small"))


def gather_keys(keys: list[Any], ax: Any) -> list[Any]:
    """Move one of each kind of key to the legend's panel. Keys have no data."""
    kept = {key.get_label(): key for key in keys}
    for key in keys:
        key.remove()
    for key in kept.values():
        ax.add_artist(key)
    return list(kept.values())


def draw_columns(
    ax: Any, draws: Sequence[Callable[[Any], object]], *, share_y: bool
) -> Array:
    """Draw each column's panel, on the given axes or on new ones, with one legend."""
    count = len(draws)
    if ax is None:
        ax = canvas.new_panels(
            count, 3 if count <= 9 else 4, (3.6, 3.0), sharey=share_y
        )
    axes = np.ravel(ax)
    if axes.size != count:
        raise ValueError(
            f"This picture needs {count} axes, one for each column, got {axes.size}. "
            "Pass as many, or leave ax out."
        )
    for draw, panel in zip(draws, axes, strict=True):
        draw(panel)
    for panel in axes[:-1]:
        panel.get_legend().remove()
    return axes
