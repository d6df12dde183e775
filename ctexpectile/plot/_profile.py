"""A threshold's profile loss, with its cutoff and any rival minima."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np
from scipy.signal import find_peaks

from ctexpectile._inference.model import central_level
from ctexpectile._input.parameters import check_option
from ctexpectile._regression import BentLineRegression
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas

_N_POSITIONS = 160
_N_PER_PIECE = 25
# A dip is a rival if it is this deep, as a share of the cutoff's height.
_PROMINENCE = 0.1
_MOST_RIVALS = 5


@dataclass(eq=False, repr=False, kw_only=True)
class ProfileDisplay:
    """A threshold's profile loss, with its cutoff and any rival minima.

    Make one with ``from_estimator``. Positions on x are numbers; dates are days
    since 1970.

    Attributes
    ----------
    positions, losses : ndarray of shape (n_positions,)
        The least mean loss with the threshold held at each position. With shared
        thresholds, it is the levels' mean under ``level_weights_``.
    threshold, cutoff : float
    pieces : ndarray of shape (n_pieces, 2)
        The confidence set: where the loss is at most the cutoff.
    rivals : ndarray
        The positions of other local minima, best first.
    ax_, figure_, line_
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

    @classmethod
    def from_estimator(
        cls,
        estimator: BentLineRegression,
        *,
        level: float = 0.95,
        index: int = 0,
        tau: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the profile over the whole range that is open to a threshold.

        Parameters
        ----------
        estimator : BentLineExpectileRegressor or BentLineMultiExpectileRegressor
        level : float, default=0.95
        index : int, default=0
            Which threshold, counted from the left.
        tau : float, default=None
            Which of the fitted levels; by default the one nearest 0.5.
        ax : matplotlib axes, default=None
        """
        canvas.check_estimator(estimator, BentLineRegression, "a bent-line regressor")
        model = estimator._model("The profile")
        taus, shared = model.settings.taus, model.settings.shared
        own = central_level(np.array(taus))
        if tau is not None:
            own = taus.index(check_option(tau, "tau", *taus))
        found = estimator._confidence_sets(level, index)[own]
        if model.region.fixed:
            raise ValueError(
                "grid fixed the thresholds, so they have no confidence set. Refit with "
                "grid=None, or call profile() at the positions that you want."
            )
        threshold = float(model.solution.thresholds[own, index])
        positions = _positions(found.pieces, found.reach, threshold)
        shares = model.solution.level_weights if shared else np.eye(len(taus))[own]
        by_level = estimator._profile(positions, index, None if shared else own)
        losses = shares @ by_level / shares.sum() if shared else by_level[0]
        cutoff = found.cutoff / model.problem().sample.total_weight / shares.sum()
        axis, which = estimator._axis(), f" {index + 1}" * (model.n_thresholds > 1)
        caption = "All levels" if shared else canvas.level_label(taus[own])
        if model.solution.binding.any():
            caption += ". The profile ignores the non-crossing constraint."
        return cls(
            positions=positions,
            losses=losses,
            threshold=threshold,
            cutoff=float(cutoff),
            pieces=found.pieces,
            rivals=_rivals(positions, losses, threshold, cutoff, found.pieces),
            level=level,
            x_name=f"threshold{which} in {estimator._labels().x}",
            caption=caption,
            dates=axis.dates,
            zone=axis.tzinfo,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the given axes, or on a new figure."""
        ax, share = (
            canvas.one_axes(ax, self.dates, self.zone),
            canvas.percent(self.level),
        )
        least, colour = self.losses.min(), canvas.MAIN_COLOUR
        excess, allowance = self.losses - least, self.cutoff - least
        places = canvas.coordinates(self.positions, self.dates)
        (self.line_,) = ax.plot(places, excess, c=colour, label="profile")
        if np.isfinite(allowance):
            ax.axhline(allowance, c="0.3", ls="--", lw=1, label=f"{share} cutoff")
        for k, piece in enumerate(canvas.coordinates(self.pieces, self.dates)):
            label = None if k else f"{share} set"
            ax.axvspan(*piece, color=colour, alpha=0.15, lw=0, label=label)
        for marked, style in (
            ([self.threshold], {"marker": "o", "c": colour, "label": "estimate"}),
            (self.rivals, {"marker": "v", "c": canvas.ACCENT_COLOUR, "label": "rival"}),
        ):
            if len(marked):
                at = self.positions.searchsorted(marked)
                ax.plot(places[at], excess[at], ls="", clip_on=False, **style)
        label = "mean loss above its minimum"
        # On a linear scale, a steep profile would press the cutoff onto the axis.
        highest = excess[np.isfinite(excess)].max()
        if 0 < 20 * allowance < highest:
            ax.set_yscale("asinh", linear_width=allowance)
            least_power = np.floor(np.log10(allowance))
            ax.set_yticks([0, *10 ** np.arange(least_power + 1, np.log10(highest))])
            ax.minorticks_off()
            label += "\n(linear near 0, then logarithmic)"
        ax.set_ylim(bottom=0)
        ax.set_ylabel(label)
        ax.set_xlabel(self.x_name, **canvas.AS_TYPED)
        ax.set_title(self.caption, loc="left", fontsize="small")
        canvas.side_legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _positions(pieces: Array, reach: tuple[float, float], threshold: float) -> Array:
    """Cover the range evenly, and each piece of the set and its flanks finely."""
    spread = [np.linspace(*reach, _N_POSITIONS), np.append(pieces, threshold)]
    for low, high in pieces:
        spread.append(np.linspace(2 * low - high, 2 * high - low, _N_PER_PIECE))
    return np.unique(np.clip(np.concatenate(spread), *reach))


def _rivals(
    positions: Array, losses: Array, threshold: float, cutoff: float, pieces: Array
) -> Array:
    """Return the lowest point of each other piece, and any other clear dip."""
    depth = _PROMINENCE * (min(cutoff, losses.max()) - losses.min())
    dips = set(find_peaks(-losses, prominence=depth)[0].tolist())
    for low, high in pieces:
        inside = np.flatnonzero((low <= positions) & (positions <= high))
        if not low <= threshold <= high:
            dips.add(int(inside[losses[inside].argmin()]))
    # The dip in which the estimate lies is no rival.
    own = int(positions.searchsorted(threshold))
    dips = {
        k
        for k in dips
        if losses[min(k, own) : max(k, own) + 1].max() > max(losses[[k, own]])
    }
    return positions[sorted(dips, key=losses.__getitem__)[:_MOST_RIVALS]]
