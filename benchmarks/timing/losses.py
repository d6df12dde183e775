"""The other losses: beside R's tools, and up to a million rows."""

from functools import partial

import numpy as np

from benchmarks.report import table
from benchmarks.studies.families import draw
from benchmarks.studies.user_designs import UserDesign
from benchmarks.timing.measure import seconds, traced
from benchmarks.timing.peers import in_r, segmented_version
from ctexpectile import BentLineExpectileRegressor, BentLineQuantileRegressor

HEADER = ["n", "ms", "bytes a row", "the peer's ms", "times faster"]
HEADER += ["samples where our loss is higher", "lower"]
_IN_GAUSSIAN_FITS = "time, in Gaussian fits"


def beside(label: str, n: int, turns: list[tuple], peak: int) -> list[object]:
    """Return a row, from each turn's seconds and loss, and any peer's."""
    ours, loss, *peer = np.transpose(turns)
    row = [label, f"{n:,}", f"{1000 * np.median(ours):,.0f}", f"{peak / n:,.0f}"]
    if not peer:
        return [*row, "", "", "", ""]
    theirs, their_loss = peer
    excess = loss / their_loss - 1
    speeds = [f"{1000 * np.median(theirs):,.0f}", f"{np.median(theirs / ours):.1f}"]
    counts = (excess > 1e-9).sum(), (excess < -1e-9).sum()
    return [*row, *speeds, *(f"{each} of {len(turns)}" for each in counts)]


def sizes(full: bool) -> list[tuple[int, int, bool]]:
    """Return each number of rows, its turns, and whether R takes part."""
    has_r = segmented_version() is not None
    planned = [(200, 15), (2000, 7), (20_000, 3), (200_000, 1), (10**6, 1)]
    return [(n, k, has_r and n <= 20_000) for n, k in planned[: 5 if full else 1]]


def _over_gaussian(X: np.ndarray, y: np.ndarray, turn: tuple) -> str:
    """Return a turn's time, over that of a squared-loss fit to the same rows."""
    return (
        f"{turn[0] / seconds(partial(BentLineExpectileRegressor().fit, X, y), 2):.0f}"
    )


def links(full: bool) -> str:
    rows = []
    for name in ("events", "outcomes"):
        for n, n_turns, with_r in sizes(full):
            turns = []
            for seed in range(n_turns):
                family, X, y, _, _ = draw(np.random.default_rng(seed), name, n, 0.5, 1)
                model = BentLineExpectileRegressor(family=family, trim=0)
                fit = partial(model.fit, X, y)
                ours = seconds(fit, 1), 2 * n * model.loss_
                turns.append(
                    (*ours, *(in_r("segmented_glm", X, y, family) if with_r else ()))
                )
            row = beside(family, n, turns, traced(fit)[1])
            rows.append([*row, _over_gaussian(X, y, turns[-1])])
    return table(["family", *HEADER, _IN_GAUSSIAN_FITS], rows)


def quantiles(full: bool) -> str:
    rows = []
    for tau in (0.5, 0.9):
        for n, n_turns, with_r in sizes(full):
            turns = []
            for seed in range(n_turns):
                design = UserDesign("t, 3", n, tau)
                drawn = design.draw(np.random.default_rng(seed), is_quantile=True)
                model = BentLineQuantileRegressor(tau, trim=0.05)
                fit = partial(model.fit, drawn.X, drawn.y)
                ours = seconds(fit, 1), n * model.loss_
                peer = in_r("rq_grid", drawn.X, drawn.y, tau) if with_r else ()
                turns.append((*ours, *peer))
            row = beside(f"{tau}", n, turns, traced(fit)[1])
            rows.append([*row, _over_gaussian(drawn.X, drawn.y, turns[-1])])
    return table(["quantile", *HEADER, _IN_GAUSSIAN_FITS], rows)
