"""A threshold's profile loss, with its cutoff and any other local minima."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.signal import find_peaks

from ctexpectile._base.additive import for_each_column
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.additive import column_result
from ctexpectile._inference.sets.confidence_sets import (
    ConfidenceSet,
    confidence_set,
    profile_losses,
)
from ctexpectile._input import parameters as check
from ctexpectile._progress import showing
from ctexpectile._report.checks import warn_of_profile
from ctexpectile._report.rounding import percent
from ctexpectile._result import Result, fit_of_level
from ctexpectile._solver.sample import between, distinct, just_above
from ctexpectile._typing import Array
from ctexpectile.additive import AdditiveBentLineRegressor, additive_result
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import placing
from ctexpectile.plot._panels import draw_columns

# Points over the whole range. More show narrower dips, and each costs a fit.
_N_POSITIONS = 160
# Further points around each piece of the confidence set, which trade the same.
_N_PER_PIECE = 25
# A local minimum is a rival if it is this deep, as a share of the cutoff's height. A
# smaller share would mark the ripples that single rows cause.
_PROMINENCE = 0.1
# Local minima that are marked. More would clutter the picture.
_MOST_RIVALS = 5
# Up to so many gaps, a jump's profile is drawn in every one, at two fits each.
_MOST_GAPS = 300


@dataclass(eq=False, repr=False, kw_only=True)
class ProfileDisplay:
    """A threshold's profile loss, with its cutoff and any other local minima.

    Make one with ``from_estimator``. Positions on x are numbers; dates are days
    since 1970.

    Attributes
    ----------
    positions, losses : ndarray of shape (n_positions,)
        The least mean loss with the threshold fixed at each position. With shared
        thresholds, it is the curves' mean under ``level_weights_``.
    threshold, cutoff : float
    pieces : ndarray of shape (n_pieces, 2)
        The confidence set: where the loss is at most the cutoff.
    rivals : ndarray
        The positions of other local minima, best first.
    panels : list of ProfileDisplay or None
        For an additive model, one for each column. The rest then describes the first.
    ax_, axes_, figure_, line_
        What ``plot`` drew on, and the profile's line.
    """

    positions: Array
    losses: Array
    threshold: float
    cutoff: float
    pieces: Array
    rivals: Array
    level: float
    x_name: str
    caption: str
    dates: bool = False
    zone: tzinfo | None = None
    name: str | None = None
    x: Array | None = None  # the data's values, which say how to tick the axis
    panels: list[Any] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: BentLineRegression | AdditiveBentLineRegressor,
        *,
        level: float = 0.95,
        index: int = 0,
        tau: float | None = None,
        percentile: float | None = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the profile loss over a threshold's whole feasible range.

        Parameters
        ----------
        estimator : a regressor of this package, but not a grouped one or a cable
            An additive model gets a panel for each column that has such a threshold.
        level : float, default=0.95
            The confidence level.
        index : int, default=0
            Which threshold, counted from the left.
        tau : float, default=None
            Which of the fitted expectile levels; by default the one nearest 0.5.
        percentile : float, default=None
            The same, for a percentile regressor.
        name : str, default=None
            What the legend calls the model.
        ax : matplotlib axes, or one for each panel, default=None
        **kwargs
            Passed to matplotlib's ``plot`` for the profile.
        """
        confidence = check.check_share(level, "level")

        def display(result: Result) -> Any:
            chosen = canvas.chosen_level(result, tau, percentile)
            n_jobs = check.check_jobs(estimator.n_jobs)
            return replace(
                cls._of(result, chosen, index, confidence, n_jobs), name=name
            )

        if not isinstance(estimator, AdditiveBentLineRegressor):
            result = canvas.fitted_result(
                estimator,
                BentLineRegression,
                "a bent-line regressor with sharp thresholds",
            )
            with showing(bool(estimator.progress)):
                alone: Self = display(result)
            return alone.plot(ax, **kwargs)
        model = additive_result(estimator)
        columns = [
            k
            for k, term in enumerate(model.terms)
            if index in term.region.estimated(term.thresholds.size)
        ]
        with showing(getattr(estimator.estimator, "progress", False) is True):
            panels = for_each_column(
                model, lambda k: display(column_result(model, k)), columns or [0]
            )
        first: Self = panels[0]
        return replace(first, panels=panels).plot(ax, **kwargs)

    @classmethod
    def _of(
        cls,
        result: Result,
        chosen: int,
        index: Any,
        confidence: float,
        n_jobs: int | None,
    ) -> Self:
        """Return the display of one threshold at one level, without drawing it."""
        total_weight = result.rows("The profile").total_weight
        features = result.features
        index = check.check_index(index, result.layout.n_thresholds)
        found = confidence_set(result, chosen, index, confidence)
        warn_of_profile(result, confidence)
        if index not in result.layout.free_thresholds:
            raise ValueError(
                "grid fixed this threshold, or threshold_range did, so it has no "
                "confidence set. Choose another with index=, or call profile() at the "
                "positions that you want."
            )
        shared_fit = fit_of_level(result, chosen)
        threshold = float(shared_fit.fit.thresholds[index])
        positions = _positions(found.pieces, found.feasible_range, threshold)
        if result.layout.shape.jumps:
            positions = _with_gaps(positions, result.rows().x)
        shares = np.array(shared_fit.problem.level_weights)
        by_level = profile_losses(result, shared_fit, positions, index, n_jobs)
        losses = shares @ by_level / shares.sum()
        cutoff = found.cutoff / total_weight / shares.sum()
        which = "threshold"
        if result.layout.n_thresholds > 1:
            which += f" {index + 1}"
        caption = canvas.level_name(result, chosen)
        if result.n_levels == 1 and caption == "mean":  # As a title, it says nothing.
            caption = ""
        if result.settings.shared:
            caption = "All curves"
        if result.solution.binding.any():
            caption += ". The profile ignores the non-crossing constraint."
        return cls(
            positions=positions,
            losses=losses,
            threshold=threshold,
            cutoff=float(cutoff),
            pieces=found.pieces.copy(),
            rivals=_rivals(positions, losses, threshold, found, cutoff),
            level=confidence,
            x_name=f"{which} in {features.x_name}",
            caption=caption,
            dates=features.axis.dates,
            zone=features.axis.tzinfo,
            x=distinct(result.rows().x),
        )

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, or on a new figure, as in ``from_estimator``."""
        draws = [
            partial(each._draw, name=name, is_new=ax is None, kwargs=kwargs)
            for each in self.panels or [self]
        ]
        if self.panels:
            self.axes_ = draw_columns(ax, draws, share_y=False)
            self.line_ = self.panels[0].line_
        else:
            self.axes_ = np.array([canvas.one_axes(ax)])
            draws[0](self.axes_[0])
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        return self

    def _draw(
        self, ax: Any, name: str | None, is_new: bool, kwargs: dict[str, Any]
    ) -> None:
        place = placing(ax.xaxis, self.dates, self.zone, self.x)
        share = percent(self.level)
        least = self.losses.min()
        places = place(self.positions)
        excess = self.losses - least
        allowance = self.cutoff - least
        style = {"label": canvas.named(name or self.name, "profile", alone=True)}
        (self.line_,) = ax.plot(places, excess, **canvas.line_style(style, kwargs))
        self.line_.sticky_edges.y.append(0.0)
        colour = self.line_.get_color()
        keys = []
        if np.isfinite(allowance):
            keys.append(
                ax.axhline(
                    allowance, color=colour, ls="--", lw=1, label=f"{share} cutoff"
                )
            )
        for piece in place(self.pieces):
            keys.append(
                ax.axvspan(*piece, color=colour, alpha=0.15, lw=0, label=f"{share} set")
            )
        for marked, marker, label in (
            ([self.threshold], "o", "estimate"),
            (self.rivals, "v", "rival"),
        ):
            at = self.positions.searchsorted(marked)
            if at.size:
                keys += ax.plot(
                    places[at],
                    excess[at],
                    marker,
                    color=colour,
                    label=label,
                    clip_on=False,
                )
        # On a linear scale, a steep profile would press the cutoff onto the axis.
        highest = excess[np.isfinite(excess)].max()
        if is_new and 0 < 20 * allowance < highest:
            ax.set_yscale("asinh", linear_width=allowance)
            ax.minorticks_off()
        label = "mean loss above its minimum"
        if ax.get_yscale() == "asinh":
            label += "\n(linear near 0, then logarithmic)"
        canvas.label(ax.yaxis, label)
        canvas.label(ax.xaxis, self.x_name)
        canvas.title(ax, self.caption)
        canvas.legend(ax, [self.line_], keys, "label" in kwargs)


def _positions(pieces: Array, reach: tuple[float, float], threshold: float) -> Array:
    """Cover the range evenly, and each piece of the set and its flanks finely."""
    grids = [np.linspace(*reach, _N_POSITIONS), np.append(pieces, threshold)]
    for low, high in pieces:
        grids.append(np.linspace(2 * low - high, 2 * high - low, _N_PER_PIECE))
    return np.unique(np.clip(np.concatenate(grids), *reach))


def _with_gaps(positions: Array, x: Array) -> Array:
    """Add both ends of each gap in x, across which a jump's profile is level."""
    values = distinct(between(x, positions[0], positions[-1]))
    if values.size > _MOST_GAPS:
        values = np.intersect1d(values, positions)
    # A threshold on a value of x belongs to the gap before it.
    after = just_above(np.append(positions[0], values))
    return np.union1d(positions[1:], np.append(values, after))


def _rivals(
    positions: Array,
    losses: Array,
    threshold: float,
    found: ConfidenceSet,
    cutoff: float,
) -> Array:
    """Return the lowest point of each other piece, and any other clear dip.

    A jump's profile is jagged throughout, so its dips are not marked.
    """
    depth = _PROMINENCE * (min(cutoff, losses.max()) - losses.min())
    dips = set(find_peaks(-losses, prominence=depth)[0].tolist())
    dips = dips if found.law is None else set()
    for low, high in found.pieces:
        inside = np.flatnonzero((low <= positions) & (positions <= high))
        if inside.size and not low <= threshold <= high:
            dips.add(int(inside[losses[inside].argmin()]))
    # The dip in which the estimate lies is no rival.
    best = int(positions.searchsorted(threshold))
    dips = {
        k
        for k in dips
        if losses[min(k, best) : max(k, best) + 1].max() > max(losses[[k, best]])
    }
    return positions[sorted(dips, key=losses.__getitem__)[:_MOST_RIVALS]]
