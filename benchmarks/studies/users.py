"""Coverage and selection on designs like users' data."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import hits_and_widths
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import USER_DESIGNS, UserDesign
from ctexpectile import BentLineExpectileRegressor

_DESIGN = ["design", "n", "tau"]
_QUANTITIES = ["t", "intercept", "slope 1", "slope 2", "change", "covariates"]
_BANDS = ["band at the bend", "band, lowest", "simultaneous"]


def _cells(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(value) else f"{value:.3f}" for value in values]


def _coverage_trial(rng: np.random.Generator, *cell: object) -> np.ndarray:
    """Return hits and widths: four quantities, a covariate, t, and the bands."""
    design = UserDesign(*cell)
    drawn = design.draw(rng)
    model = BentLineExpectileRegressor(design.tau, **drawn.options)
    frame = model.fit(drawn.X, drawn.y, **drawn.metadata).summary().to_frame()
    intercept, slope, change, *effects, threshold = drawn.params
    covariate, effect = (
        (model.param_names_[-2], effects[-1]) if effects else ("", np.nan)
    )
    truths = {
        "x0: threshold 1": threshold,
        "intercept": intercept,
        "x0: slope 1": np.nan if drawn.options else slope,
        "x0: slope 2": slope + change,
        "x0: slope change 1": change,
        covariate: effect,
    }
    rows = drawn.band_rows()
    intervals = np.vstack(
        [
            frame.reindex(list(truths))[["lower", "upper"]].to_numpy(dtype=float),
            model.predict_band(rows),
            model.predict_band(rows, simultaneous=True),
        ]
    )
    truth = np.r_[list(truths.values()), drawn.curve(rows), drawn.curve(rows)]
    return np.where(np.isnan(truth), np.nan, hits_and_widths(intervals, truth))


def user_coverage(runner: Runner) -> str:
    results = runner.run(_coverage_trial, USER_DESIGNS, 400)
    count = len(_QUANTITIES)
    pointwise, together = np.split(results[:, :, 0, count:], 2, axis=-1)
    by_row = pointwise.mean(axis=1)
    shares = np.column_stack(
        [
            results[:, :, 0, :count].mean(axis=1),
            by_row[:, 0],
            by_row.min(axis=1),
            together.min(axis=-1).mean(axis=1),
        ]
    )
    rows = labelled(USER_DESIGNS, map(_cells, shares))
    enough = shares[[design.n >= 25 for design in USER_DESIGNS]]
    for name, reduce in (("lowest", np.nanmin), ("mean", np.nanmean)):
        rows.append([f"**{name}**", "25 up", "", *reduce(enough, axis=0)])
    return table([*_DESIGN, *_QUANTITIES, *_BANDS], rows)


def _bic_trial(rng: np.random.Generator, *cell: object) -> bool:
    design = UserDesign(*cell)
    drawn = design.draw(rng, bent=False)
    model = BentLineExpectileRegressor(
        design.tau, n_thresholds="bic", max_thresholds=2, **drawn.options
    )
    return model.fit(drawn.X, drawn.y, **drawn.metadata).n_thresholds_ > 0


def user_bic(runner: Runner) -> str:
    shares = runner.run(_bic_trial, USER_DESIGNS, 400).mean(axis=1)
    rows = labelled(USER_DESIGNS, shares[:, None])
    return table([*_DESIGN, "a false bend"], rows)
