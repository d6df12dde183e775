"""A figure with a panel for each column or group, and one legend for them all."""

from typing import Any

from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas


def new_axes(count: int, of_groups: bool) -> Array:
    """Return small panels that share x for groups, or larger ones for columns."""
    if of_groups:
        return canvas.new_panels(count, 6, (1.6, 1.6), sharex=True, sharey=True)
    return canvas.new_panels(count, 3 if count <= 9 else 4, (3.2, 3.0), sharey=True)


def label_once(axes: Array, of_groups: bool, caption: str) -> None:
    """Leave one label for each axis that a new figure's panels share."""
    figure, x_name, y_name = axes[0].figure, axes[0].get_xlabel(), axes[0].get_ylabel()
    for ax in axes:
        if of_groups or not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
        if of_groups:
            ax.set_xlabel("")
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
