"""``cov_type="auto"`` beside the plain sandwiches, in intervals and in tests."""

import numpy as np

from benchmarks.report import labelled, table
from benchmarks.studies.designs import EXTREMES, Design, ends_of, hits_and_widths
from benchmarks.studies.runner import Runner
from benchmarks.studies.user_designs import (
    FEW_ROWS,
    HEAVY_TAILS,
    MANY_PARAMETERS,
    USER_DESIGNS,
    UserDesign,
)
from ctexpectile import BentLineExpectileRegressor, ThresholdTest

_DESIGN = ["design", "n", "tau"]
_QUANTITIES = ["x0: threshold 1", "x0: slope 1", "x0: slope 2"]
_TESTS = [("cusum", "auto"), ("cusum", "hc0"), ("lr", "auto"), ("lr", "hc0")]
# The share of each design's bend at which power is measured, to keep that below 1.
_WEAKENED = {
    "step test": 0.1,
    "short series": 0.3,
    "ten rows": 0.3,
    "doses": 0.1,
    "small fan": 0.2,
    "skewed": 0.2,
    "precision weights": 0.05,
    "counts": 0.1,
    "categories": 0.1,
}


def _interval_trial(rng: np.random.Generator, *cell: object) -> np.ndarray:
    """Return hits, widths and errors, by sandwich: of t, both slopes and a band."""
    design = UserDesign(*cell)
    drawn = design.draw(rng)
    _, slope, change, *_, threshold = drawn.params
    rows = drawn.band_rows()
    truth = np.r_[threshold, slope, slope + change, drawn.curve(rows)]
    truth[1] = np.nan if drawn.options else slope
    found = []
    for cov_type in ("auto", "hc3"):
        model = BentLineExpectileRegressor(
            design.tau, cov_type=cov_type, **drawn.options
        )
        model.fit(drawn.X, drawn.y, **drawn.metadata)
        records = {each["parameter"]: each for each in model.summary().records}
        ends = ends_of([records[name] for name in _QUANTITIES])
        intervals = np.vstack([ends, model.predict_band(rows)])
        estimates = np.r_[model.threshold_, model.slopes_, model.predict(rows)]
        found.append([*hits_and_widths(intervals, truth), abs(estimates - truth)])
    return np.where(np.isnan(truth), np.nan, found)


def _pairs(values: np.ndarray, form: str) -> list[str]:
    """Return ``"auto"``'s figures, each with the other sandwich's in brackets."""
    return [
        "" if np.isnan(first) else f"{first:{form}} ({second:{form}})"
        for first, second in values.T
    ]


def moderated_intervals(runner: Runner) -> str:
    designs = USER_DESIGNS + FEW_ROWS + HEAVY_TAILS
    rows = []
    for trials in runner.run(_interval_trial, designs, 400):
        hits, widths, errors = np.moveaxis(trials, 2, 0)
        coverage = hits.mean(axis=0)
        bands = [coverage[:, 3:].mean(axis=1), coverage[:, 3:].min(axis=1)]
        ratios = np.median(widths, axis=0) / (2 * np.quantile(errors, 0.95, axis=0))
        ratios = np.column_stack([ratios[:, :3], np.median(ratios[:, 3:], axis=1)])
        shares = np.column_stack([coverage[:, :3], *bands])
        rows.append([*_pairs(shares, ".3f"), *_pairs(ratios, ".2f")])
    covered = ["t", "slope 1", "slope 2", "band, mean", "band, lowest"]
    ratios = [f"width ratio, {each}" for each in ("t", "slope 1", "slope 2", "band")]
    return table([*_DESIGN, *covered, *ratios], labelled(designs, rows))


def _rejections(
    rng: np.random.Generator, tau: float, data: tuple, metadata: dict, options: dict
) -> list[bool]:
    tests = [
        ThresholdTest(
            tau,
            method=method,
            cov_type=kind,
            n_resamples=199,
            random_state=rng,
            **options,
        )
        for method, kind in _TESTS
    ]
    return [test.fit(*data, **metadata).pvalue_ <= 0.05 for test in tests]


def _moderated_test_trial(rng: np.random.Generator, *cell: object) -> list[list[bool]]:
    design, rejected = UserDesign(*cell), []
    for share in (0.0, _WEAKENED.get(design.name, 1.0)):
        drawn = design.draw(rng, share)
        data = (drawn.X, drawn.y)
        rejected.append(
            _rejections(rng, design.tau, data, drawn.metadata, drawn.options)
        )
    return rejected


def _paper_test_trial(rng: np.random.Generator, *cell: object) -> list[list[bool]]:
    design = Design(*cell)
    return [
        _rejections(rng, design.tau, design.draw(rng, slope_change=change), {}, {})
        for change in (0.0, -0.5)
    ]


def moderated_tests(runner: Runner) -> str:
    designs = USER_DESIGNS + FEW_ROWS + HEAVY_TAILS + MANY_PARAMETERS
    papers = [Design(*each, tau) for each in EXTREMES for tau in (0.5, 0.8)]
    shares = [
        *runner.run(_moderated_test_trial, designs, 500).mean(axis=1),
        *runner.run(_paper_test_trial, papers, 500).mean(axis=1),
    ]
    cells = designs + [(f"paper's {x.scenario} {x.error}", x.n, x.tau) for x in papers]
    rows = [_pairs(each.reshape(-1, 2).T, ".3f") for each in shares]
    header = ["size, CUSUM", "size, sup-F", "power, CUSUM", "power, sup-F"]
    return table([*_DESIGN, *header], labelled(cells, rows))
