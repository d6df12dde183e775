"""How often the summary of a right model has a note."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies import families, jumps, series
from benchmarks.studies.runner import Runner
from benchmarks.studies.tails import Tail
from benchmarks.studies.user_designs import FEW_ROWS, USER_DESIGNS, UserDesign
from ctexpectile import BentLineExpectileRegressor
from ctexpectile._base.estimator import result_of
from ctexpectile._report.checks import summary_notes
from ctexpectile._report.estimates import rows_by_level
from ctexpectile._report.rows import Reading, SummaryOptions

_CELLS = [
    *USER_DESIGNS,
    *FEW_ROWS,
    ("t, 3", 200, 0.5),
    ("tail", 176, 0.95),
    ("tail", 400, 0.99),
    ("AR(1), 0.5", 120, 0.5),
    ("AR(1), 0.5", 400, 0.8),
    ("events", 300, 0.5),
    ("outcomes", 2000, 0.5),
    ("uneven exposures", 600, 0.5),
    ("one slope", 200, 0.5),
]


def _fit(
    rng: np.random.Generator, name: str, n: int, tau: float
) -> BentLineExpectileRegressor:
    model = BentLineExpectileRegressor(tau)
    if name in ("events", "outcomes"):
        family, X, y, weights, _ = families.draw(rng, name, n, tau, 1.5)
        return model.set_params(family=family).fit(X, y, weights)
    if name == "uneven exposures":
        x, exposures = rng.integers(0, 50, n), rng.lognormal(sigma=2.5, size=n)
        counts = rng.poisson(exposures * np.exp(-2 + 0.1 * np.maximum(x - 25, 0)))
        model.set_params(family="poisson")
        return model.fit(x[:, None], counts / exposures, exposures)
    if name == "one slope":
        options, X, y, _, _ = jumps.draw(rng, name, n, tau)
        return model.set_params(**options).fit(X, y)
    if name == "tail":
        drawn = Tail("normal", "even", n, tau).draw(rng, 2.0)
    elif name in series.NOISES:
        drawn = series.draw(rng, name, n, tau, 2.0)
    else:
        drawn = UserDesign(name, n, tau).draw(rng)
    return model.set_params(**drawn.options).fit(drawn.X, drawn.y, **drawn.metadata)


def _trial(rng: np.random.Generator, name: str, n: int, tau: float) -> list[float]:
    """Return how clear the bend is, and whether the summary has each kind of note."""
    result = result_of(_fit(rng, name, n, tau))
    rows = rows_by_level(result, SummaryOptions(0.95), is_in_full=True)
    codes = {note.code for note in summary_notes(Reading(result, 0.95, rows))}
    change = [row for row in rows[0] if row.kind in ("change", "jump")][-1]
    clearness = abs(change.numbers[0]) / change.numbers[1]
    return [clearness, "uneven-noise" in codes, bool(codes - {"uneven-noise"})]


def needless_notes(runner: Runner) -> str:
    trials = runner.run(_trial, _CELLS, 300)
    clearness = [f"{x:.0f}" for x in np.nanmedian(trials[..., 0], axis=1)]
    rows = zip(clearness, *trials[..., 1:].mean(axis=1).T, strict=True)
    header = ["change / its error", "advice to weigh rows", "any other note"]
    return table(["design", "n", "tau", *header], labelled(_CELLS, rows))
