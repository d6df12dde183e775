"""One jump: beside a continuous fit, and beside the other exact searches."""

from functools import partial

import numpy as np
import ruptures

from benchmarks.report import table
from benchmarks.studies.jumps import draw
from benchmarks.timing.measure import seconds
from benchmarks.timing.peers import in_r, segmented_version
from ctexpectile import BentLineExpectileRegressor

_TRIM = 0.05
# A peer that would take minutes is left out.
_MOST_ROWS = {"strucchange": 2000, "Dynp": 20_000, "KernelCPD": 20_000}


def _milliseconds(times: list[float]) -> str:
    return f"{1000 * np.median(times):,.1f}" if times else ""


def _sizes(full: bool) -> list[tuple[int, int]]:
    return [(200, 15), (2000, 7), (20_000, 5), (10**6, 3)][: 4 if full else 1]


def jumps(full: bool) -> str:
    rows = []
    for label, share in (("a jump", 1.0), ("a straight line", 0.0)):
        for tau in (0.5, 0.8):
            ratios = []
            for n, n_turns in _sizes(full):
                turns = []
                for seed in range(n_turns):
                    X, y = draw(np.random.default_rng(seed), "jump", n, tau, share)[1:3]
                    bend, jump = (
                        seconds(
                            partial(BentLineExpectileRegressor(tau, jumps=x).fit, X, y)
                        )
                        for x in (False, True)
                    )
                    turns.append(jump / bend)
                ratios.append(f"{np.median(turns):.1f}")
            rows.append([label, f"{tau}", *ratios])
    return table(["truth", "tau", *(f"{n:,} rows" for n, _ in _sizes(full))], rows)


def _by_ruptures(name: str, x: np.ndarray, y: np.ndarray, has_slopes: bool) -> int:
    """Return the first row after the jump, for sorted rows."""
    fewest = round(_TRIM * x.size)
    if name == "KernelCPD":
        return ruptures.KernelCPD(min_size=fewest).fit_predict(y, n_bkps=1)[0]
    search = ruptures.Dynp("linear" if has_slopes else "l2", min_size=fewest, jump=1)
    return search.fit_predict(np.column_stack([y, x, x**0]) if has_slopes else y, 1)[0]


def jump_peers(full: bool) -> str:
    rows = []
    for name in ("jump", "staircase"):
        for n, n_turns in _sizes(full)[:3]:
            times = {each: [] for each in ("ctexpectile", *_MOST_ROWS)}
            agreements = []
            for seed in range(min(n_turns, 3)):
                options, X, y = draw(np.random.default_rng(seed), name, n, 0.5)[:3]
                order = X[:, 0].argsort()
                X, y, x = X[order], y[order], X[order, 0]
                model = BentLineExpectileRegressor(trim=_TRIM, **options)
                times["ctexpectile"].append(seconds(partial(model.fit, X, y)))
                found = [x.searchsorted(model.threshold_)]
                if segmented_version() and n <= _MOST_ROWS["strucchange"]:
                    formula = "y ~ x1" if name == "jump" else "y ~ 1"
                    time, row = in_r("breakpoints", X, y, formula)
                    times["strucchange"].append(time)
                    found.append(row)
                for peer in ["Dynp", "KernelCPD"][: 1 + (name == "staircase")]:
                    work = partial(_by_ruptures, peer, x, y, name == "jump")
                    times[peer].append(
                        seconds(lambda w=work, f=found: f.append(w()), 1)
                    )
                agreements.append(len(set(found)) == 1)
            same = f"{sum(agreements)} of {len(agreements)}"
            label = "two lines" if name == "jump" else name
            rows.append([label, f"{n:,}", *map(_milliseconds, times.values()), same])
    peers = ["strucchange", "ruptures' Dynp", "ruptures' KernelCPD"]
    return table(["model", "n", "ctexpectile", *peers, "the same place"], rows)
