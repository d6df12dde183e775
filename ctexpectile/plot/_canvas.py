"""What all displays share: axes, colours, date ticks and text that stays text."""

from datetime import tzinfo
from typing import Any

import numpy as np

from ctexpectile._base.estimator import BentLineEstimator, Fitted, result_of
from ctexpectile._input.dates import to_instants
from ctexpectile._optional import require
from ctexpectile._typing import Array

# Keywords that stop matplotlib from reading a user's text as mathematics.
AS_TYPED = {"parse_math": False, "usetex": False}
MAIN_COLOUR = "#0b5394"
ACCENT_COLOUR = "#c55a11"


def library(name: str = "pyplot") -> Any:
    return require(f"matplotlib.{name}", "Plotting", "plot")


def fitted_result(
    estimator: BentLineEstimator[Fitted], kind: type, description: str
) -> Fitted:
    """Return the result to draw, or refuse what is not fitted or of this kind."""
    if not isinstance(estimator, kind):
        raise TypeError(
            f"This display needs {description}, got {type(estimator).__name__}. From a "
            "pipeline, pass that step; from a search, pass its best_estimator_; from a "
            "grouped model, pass one of its estimators_."
        )
    return result_of(estimator)


def one_axes(ax: Any, dates: bool, zone: tzinfo | None) -> Any:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        ax = library().subplots(figsize=(7, 4.4), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if dates:
        date_ticks(ax.xaxis, zone)
    return ax


def level_colours(n_levels: int) -> list[Any]:
    """Return colours whose order survives greyscale and colour blindness."""
    if n_levels == 1:
        return [MAIN_COLOUR]
    return list(library().get_cmap("viridis")(np.linspace(0.0, 0.8, n_levels)))


def group_colours(n_groups: int) -> list[Any]:
    """Return up to ten colours that suggest no order."""
    return list(library().get_cmap("tab10").colors[:n_groups])


def level_label(tau: float, percentile: float | None = None) -> str:
    if percentile is not None:
        return f"percentile {percentile:g}"
    return f"\N{GREEK SMALL LETTER TAU} = {tau:g}"


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def coordinates(positions: Array, dates: bool) -> Array:
    """Turn positions on x into matplotlib's numbers, whose epoch is a setting."""
    if not dates:
        return np.asarray(positions)
    epoch = library("dates").date2num(to_instants(np.array(0.0)))
    return np.asarray(positions + epoch)


def date_ticks(axis: Any, zone: tzinfo | None) -> None:
    """Label an axis with dates. This resets its limits, so call it before drawing."""
    dates = library("dates")
    locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
    axis.axis_date(zone)
    axis.set_major_locator(locator)
    # Only the horizontal axis lacks the room for whole dates.
    across = axis.axis_name == "x"
    formatter = dates.ConciseDateFormatter if across else dates.AutoDateFormatter
    axis.set_major_formatter(formatter(locator, tz=zone))


def side_legend(ax: Any, handles: list[Any] | None = None) -> None:
    """Put the legend beside the axes, where it can hide nothing."""
    if handles is None:
        handles = ax.get_legend_handles_labels()[0]
    legend = ax.legend(
        handles=handles,
        labels=[" "] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1.01, 1.0),
        borderaxespad=0.0,
        frameon=False,
        fontsize="small",
        ncols=1 + len(handles) // 22,
    )
    # Set afterwards, a label may hold dollar signs or start with an underscore.
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TYPED)
