"""Percentile curves: their shares on new rows, their intervals, and a rival."""

from itertools import product
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

from benchmarks.report import table
from benchmarks.studies.designs import covers
from benchmarks.studies.runner import Runner
from ctexpectile import BentLineMultiExpectileRegressor, BentLinePercentileRegressor

_SHARES = np.array([0.05, 0.5, 0.95])
_LAWS = {"normal": stats.norm(), "t4": stats.t(4), "skewed": stats.gamma(2, scale=0.7)}
_N_THRESHOLDS_TRIED = 25


class Design(NamedTuple):
    noise: str
    spread: str
    n: int
    n_covariates: int

    def rows(self, rng: np.random.Generator, n: int) -> np.ndarray:
        z = rng.normal(size=(n, self.n_covariates))
        return np.column_stack([rng.uniform(0, 10, n), z])

    def band_rows(self) -> np.ndarray:
        """Return the five values of x at which bands are judged, at covariates of 0."""
        z = np.zeros((5, self.n_covariates))
        return np.column_stack([[0.2, 2.5, 5, 7.5, 9.8], z])

    def quantiles(self, X: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return y's quantiles at these rows, which run along the last axis."""
        x = X[:, 0]
        curve = 1.5 * np.maximum(x - 5, 0) + 0.3 * X[:, 1:].sum(axis=1)
        if self.noise == "turning":  # From a long lower tail to a long upper one.
            law = stats.lognorm(1.0)
            return curve + x / 10 * law.ppf(shares) - (1 - x / 10) * law.ppf(1 - shares)
        law = stats.t(1.5) if self.noise == "t1.5" else _LAWS[self.noise]
        return curve + (0.4 + 0.12 * x if self.spread == "growing" else 1) * law.ppf(
            shares
        )

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        X = self.rows(rng, n)
        return X, self.quantiles(X, rng.random(n))


_HEADER = ["noise", "spread", "n", "covariates"]
_DESIGNS = [
    Design(*cell)
    for cell in product(_LAWS, ("constant", "growing"), (50, 200), (0, 10))
]


def _calibration_trial(rng: np.random.Generator, *cell: object) -> np.ndarray:
    """Return each curve's share on new rows, then its threshold's and band's hits."""
    design = Design(*cell)
    model = BentLinePercentileRegressor().fit(*design.draw(rng, design.n))
    X, y = design.draw(rng, 2000)
    shares = (y[:, None] < model.predict_percentiles(X)).mean(axis=0)
    rows = design.band_rows()
    bands, intervals = model.predict_band(rows), model.conf_int()[:, -1]
    hits = covers(bands, design.quantiles(rows, _SHARES[:, None]))
    return np.column_stack(
        [shares, covers(intervals, 5), hits, np.ptp(intervals, axis=1)]
    )


def percentile_calibration(runner: Runner) -> str:
    results = runner.run(_calibration_trial, _DESIGNS, 300)
    means, widths = results.mean(axis=1), np.median(results[..., -1], axis=1)
    rows = [
        [
            *design,
            ", ".join(f"{100 * share:.1f}" for share in found[:, 0]),
            ", ".join(f"{hit:.3f}" for hit in found[:, 1]),
            ", ".join(f"{hit:.3f}" for hit in found[:, 2:7].min(axis=1)),
            ", ".join(f"{each:.1f}" for each in width),
        ]
        for design, found, width in zip(_DESIGNS, means, widths, strict=True)
    ]
    header = ["% of new rows below", "coverage, t", "band, lowest", "median width, t"]
    return table([*_HEADER, *header], rows)


def _with_hinge(X: np.ndarray, threshold: float) -> np.ndarray:
    return np.column_stack([X, np.maximum(X[:, 0] - threshold, 0)])


def _quantile_curve(
    X: np.ndarray, y: np.ndarray, share: float, new: np.ndarray
) -> np.ndarray:
    """Predict by bent-line quantile regression, with the best of some thresholds."""
    best, prediction = np.inf, None
    for threshold in np.quantile(X[:, 0], np.linspace(0.05, 0.95, _N_THRESHOLDS_TRIED)):
        design = _with_hinge(X, threshold)
        model = QuantileRegressor(quantile=share, alpha=0).fit(design, y)
        loss = mean_pinball_loss(y, model.predict(design), alpha=share)
        if loss < best:
            best, prediction = loss, model.predict(_with_hinge(new, threshold))
    return prediction


def _rival_trial(rng: np.random.Generator, *cell: object) -> np.ndarray:
    """Return the held-out pinball losses and the seconds: ours, theirs, the truth's."""
    design = Design(*cell)
    (X, y), (new, held_out) = design.draw(rng, design.n), design.draw(rng, 5000)
    times = [process_time()]
    model = BentLinePercentileRegressor().fit(X, y)
    times.append(process_time())
    rival = [_quantile_curve(X, y, share, new) for share in _SHARES]
    times.append(process_time())
    BentLineMultiExpectileRegressor(model.taus_).fit(X, y)
    times.append(process_time())
    truth = design.quantiles(new, _SHARES[:, None])
    losses = [
        [
            mean_pinball_loss(held_out, c, alpha=p)
            for c, p in zip(curves, _SHARES, strict=True)
        ]
        for curves in (model.predict_percentiles(new).T, rival, truth)
    ]
    return np.column_stack([losses, np.diff(times)])


def percentile_rival(runner: Runner) -> str:
    designs = [
        Design("normal", "constant", 200, 0),
        Design("skewed", "growing", 200, 0),
        Design("skewed", "growing", 200, 10),
        Design("t4", "constant", 200, 0),
        Design("t1.5", "constant", 200, 0),
        Design("turning", "", 1000, 0),
    ]
    rows = []
    for design, found in zip(
        designs, runner.run(_rival_trial, designs, 30), strict=True
    ):
        losses, seconds = found[..., :3].mean(axis=0), np.median(found[..., 3], axis=0)
        ratios = [
            ", ".join(f"{x:.2f}" for x in each / losses[2]) for each in losses[:2]
        ]
        rows.append([*design, *ratios, *seconds[:2], f"{seconds[0] / seconds[2]:.1f}"])
    header = ["loss, here", "loss, quantile regression", "seconds, here"]
    header += [
        "seconds, quantile regression",
        "time over a fit at the values of tau found",
    ]
    return table([*_HEADER, *header], rows)
