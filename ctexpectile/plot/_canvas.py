"""What all displays share: axes, colours, legends and text that stays text.

A display sets no limits and claims no colour, so that several can share one axes.
"""

from functools import partial
from itertools import cycle, islice
from textwrap import shorten
from typing import Any

import numpy as np

from ctexpectile._base.curve import CurveRegression
from ctexpectile._base.estimator import BentLineEstimator, Fitted, result_of
from ctexpectile._input.parameters import check_option, is_real
from ctexpectile._optional import require
from ctexpectile._result import Result
from ctexpectile._typing import Array

# It marks the axes that were made here, and the artists that belong in the legend.
_OURS = "ctexpectile"
_LINE_STYLES = ("-", "--", "-.", ":")
# Characters in a title. More say more, but overrun a figure of the default width.
_TITLE_WIDTH = 72
# A figure narrower than this, in inches, is for one column of a journal. It has no room
# beside the axes, and its legend is set small.
_NARROW = 5.0


def library(name: str = "pyplot") -> Any:
    return require(f"matplotlib.{name}", "Plotting", "plot")


def fitted_result(
    estimator: BentLineEstimator[Fitted], kind: type, description: str
) -> Fitted:
    """Return the result to draw, or refuse what is not fitted or of this kind."""
    if not isinstance(estimator, kind):
        raise TypeError(
            f"This display needs {description}, got {type(estimator).__name__}. From a "
            "pipeline, pass that step, without X or with X as the earlier steps "
            "transform it; from a search, pass its best_estimator_; from a grouped "
            "model, pass one of its estimators_. For a bent cable, use "
            "BentLineDisplay or ResidualDisplay."
        )
    return result_of(estimator)


def fitted_regression(estimator: Any) -> Result:
    return fitted_result(estimator, CurveRegression, "a bent-line regressor")


def percentiles_of(result: Result) -> tuple[float, ...] | None:
    """Return the percentiles that name the curves, unless those are expectiles."""
    settings = result.settings
    if settings.kind == "quantile":
        return (round(100 * settings.taus[0], 12),)
    return settings.percentiles


def chosen_level(result: Result, tau: Any, percentile: Any) -> int:
    """Return the position of a fitted level, by default the central one."""
    taus, named = result.settings.taus, percentiles_of(result)
    if percentile is None:
        return (
            result.central_level
            if tau is None
            else taus.index(check_option(tau, "tau", *taus))
        )
    if named is None:
        raise ValueError("percentile needs a percentile regressor. Use tau=.")
    given = float(percentile) if is_real(percentile) else percentile
    return named.index(check_option(given, "percentile", *named))


def new_axes(n_rows: int = 1, n_columns: int = 1, **options: Any) -> Any:
    """Return a flat array of a new figure's axes."""
    size = library().rcParams["figure.figsize"]
    if list(size) == list(library().rcParamsDefault["figure.figsize"]):
        size = (7, 4.4)  # with room for the legend
    options = {"figsize": size, "layout": "constrained", **options}
    axes = library().subplots(n_rows, n_columns, squeeze=False, **options)[1].ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_gid(_OURS)
    return axes


def new_panels(
    count: int, most_across: int, size: tuple[float, float], **options: Any
) -> Array:
    """Return so many axes of about this size, in rows of a new figure."""
    n_rows = -(-count // most_across)
    n_columns = -(-count // n_rows)
    figsize = (size[0] * n_columns + 1.3, size[1] * n_rows + 0.5)
    axes = new_axes(n_rows, n_columns, figsize=figsize, **options)
    for spare in axes[count:]:
        spare.remove()
    for above in axes[:count][-n_columns:]:  # It may have lost the panel below it.
        above.xaxis.set_tick_params(labelbottom=True)
    return np.asarray(axes[:count])


def one_axes(ax: Any) -> Any:
    return new_axes()[0] if ax is None else ax


def line_style(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return a line's keywords, with the user's in place of ours."""
    normalise = library("cbook").normalize_kwargs
    line = library("lines").Line2D
    return dict(normalise(defaults, line) | normalise(given, line))


def ink(ax: Any) -> tuple[float, ...]:
    """Return a neutral colour that stands out from the axes' own."""
    return (0.8, 0.8, 0.8) if _is_dark(ax) else (0.3, 0.3, 0.3)


def _is_dark(ax: Any) -> bool:
    *colour, opacity = ax.get_facecolor()
    return bool(opacity and np.mean(colour) < 0.4)


def level_styles(ax: Any, n_levels: int) -> list[dict[str, Any]]:
    """Return each level's keywords. One level takes the axes' next colour.

    Many take colours whose order survives greyscale and colour blindness, and a style
    of line that no earlier display on these axes has.
    """
    if n_levels == 1:
        return [{}]
    span = (0.35, 1.0) if _is_dark(ax) else (0.0, 0.8)
    colours = library().get_cmap("viridis")(np.linspace(*span, n_levels))
    return [{"color": tuple(each), "linestyle": unused_style(ax)} for each in colours]


def group_styles(ax: Any, n_groups: int, is_one_colour: bool) -> list[dict[str, Any]]:
    """As ``level_styles``, with up to ten colours that suggest no order.

    If the user has given all groups one colour, their dashes differ instead.
    """
    if is_one_colour:
        return [{"linestyle": each} for each in islice(cycle(_LINE_STYLES), n_groups)]
    colours = library().get_cmap("tab10").colors[:n_groups]
    return [{"color": each, "linestyle": unused_style(ax)} for each in colours]


def unused_style(ax: Any) -> str:
    used = {line.get_linestyle() for line in ax.lines if line.get_gid() == _OURS}
    return next((style for style in _LINE_STYLES if style not in used), "-")


def level_label(tau: float, percentile: float | None = None) -> str:
    """Name one curve among several."""
    if percentile is not None:
        return f"percentile {percentile:g}"
    return f"\N{GREEK SMALL LETTER TAU} = {tau:g}"


def curve_label(kind: str, value: float) -> str:
    """Name a curve that stands alone, by its tau, its quantile or its percentile."""
    if kind == "percentile":
        return level_label(np.nan, value)
    if value == 0.5:
        return "mean" if kind == "expectile" else "median"
    return f"{value:g} {kind}"


def level_name(result: Result, level: int) -> str:
    return curve_label(result.settings.kind, result.settings.index[1][level])


def as_typed(text: Any) -> None:
    """Stop matplotlib from reading a text as mathematics, until it is replaced."""
    text.set(parse_math=False, usetex=False)
    text.set_text = partial(_replace_text, text)


def _replace_text(text: Any, new: Any) -> None:
    if new != text.get_text():
        del text.set_text
        settings = library().rcParams
        text.set(parse_math=settings["text.parse_math"], usetex=settings["text.usetex"])
    type(text).set_text(text, new)


def label(axis: Any, name: str) -> None:
    """Label an axis, unless the user has."""
    if not axis.get_label_text() or "set_text" in vars(axis.label):
        as_typed(axis.set_label_text(name))


def named(name: str | None, label: str, alone: bool = False) -> str:
    """Return a curve's label: the display's name, with its own unless it is alone."""
    if name is None:
        return label
    return str(name) if alone else f"{name}, {label}"


def title(ax: Any, text: str) -> None:
    """Give the axes a title of one line, unless the user has given one.

    Displays that share the axes add theirs in the order of drawing, if they differ.
    """
    earlier = getattr(ax, "ctexpectile_titles", [])
    shown = ax.get_title("left")
    if not text or ax.get_title() or shown not in ("", _one_line(earlier)):
        return
    ax.ctexpectile_titles = titles = [*earlier, text] if shown else [text]
    as_typed(ax.set_title(_one_line(titles), loc="left", fontsize="small"))


def _one_line(titles: list[str]) -> str:
    text = "; ".join(titles if len(set(titles)) > 1 else titles[:1])
    return shorten(text, _TITLE_WIDTH, placeholder=" ...")


def _legend_style(ax: Any, is_small: bool) -> dict[str, Any]:
    """Return where the legend stands, and how it looks. An earlier one's look is kept.

    On a figure made here it stands beside the axes, where it can hide nothing. Anywhere
    else, that could put it on another panel or off the page.
    """
    style: dict[str, Any] = {"loc": "best", "framealpha": 0.8, "fontsize": "small"}
    if is_small:
        style |= {"fontsize": "x-small", "labelspacing": 0.2, "handlelength": 1.2}
    elif ax.get_gid() == _OURS:
        style |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "frameon": False}
    if (earlier := ax.get_legend()) is not None:
        style |= {
            "loc": getattr(earlier, "_loc", style["loc"]),  # which has no getter
            "bbox_to_anchor": earlier.get_bbox_to_anchor(),
            "bbox_transform": library("transforms").IdentityTransform(),
            "frameon": earlier.get_frame_on(),
            "title": earlier.get_title().get_text() or None,
        }
    return style


def legend(
    ax: Any, curves: list[Any], keys: list[Any] | None = None, is_theirs: bool = False
) -> None:
    """Add curves, and then keys to the other marks, to whatever the legend has.

    The curves' labels are drawn as typed, unless the user gave them as matplotlib's
    ``label``: ``is_theirs``.
    """
    for rank, artist in enumerate(curves):
        artist.set_gid(_OURS)
        artist.ctexpectile_has_their_label = is_theirs
        artist.ctexpectile_place = (0, len(ax.lines), rank)
    for rank, artist in enumerate(keys or []):
        artist.ctexpectile_place = (2, len(ax.lines), rank)
    ours = [each for each in ax.get_children() if hasattr(each, "ctexpectile_place")]
    ours.sort(key=lambda each: each.ctexpectile_place)
    lines = [each for each in ours if each.get_gid() == _OURS]
    # Displays that share the axes need each key only once.
    marks = {x.get_label(): x for x in ours if x.get_gid() != _OURS}.values()
    labelled = ax.get_legend_handles_labels()[0]
    theirs = [each for each in labelled if not hasattr(each, "ctexpectile_place")]
    handles = [*lines, *theirs, *marks]
    is_small = ax.figure.bbox.width / ax.figure.dpi < _NARROW
    drawn = ax.legend(
        handles=handles,
        labels=[" "] * len(handles),
        ncols=1 + len(handles) // 22,
        **_legend_style(ax, is_small),
    )
    # Set afterwards, a label may hold dollar signs or start with an underscore.
    for text, handle in zip(drawn.get_texts(), handles, strict=True):
        is_ours, words = hasattr(handle, "ctexpectile_place"), handle.get_label()
        text.set_text(words.replace("\n", " ") if is_ours and is_small else words)
        if is_ours and not getattr(handle, "ctexpectile_has_their_label", False):
            as_typed(text)
