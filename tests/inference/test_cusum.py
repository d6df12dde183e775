"""The test, against the paper's formulas applied row by row."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ctexpectile._base.estimator import result_of
from ctexpectile._inference.testing.gaussian import Drawing, gaussian_suprema
from ctexpectile.datasets import make_bent_line
from tests.helpers import Regressor, ThresholdTest, quiet


def plain_process(X, y, tau, candidates, weights, cov_type="hc0", **null_options):
    """Return R_n, and each row's term in the multiplier process."""
    null = Regressor(tau, **{"n_thresholds": 0, **null_options}).fit(X, y, weights)
    x, t = X[:, :1], null.thresholds_
    line = X if null.flat is None else X[:, 1:]
    design = np.hstack([x**0, line, np.maximum(x - t, 0), x > t])
    r = y - null.predict(X)
    w = np.where(r > 0, tau, 1 - tau) * weights / weights.mean()
    hat = design @ np.linalg.solve(design.T * w @ design, design.T * w)
    hinges = (x - candidates) * (x <= candidates)
    if null.flat == "left":
        hinges = -np.maximum(x - candidates, 0)
    hinges -= hat @ hinges
    scores = w * r / (1 - hat.diagonal() * (cov_type == "hc3"))
    return w * r @ hinges / np.sqrt(y.size), scores[:, None] * hinges / np.sqrt(y.size)


@quiet
@pytest.mark.parametrize(
    ("options", "clustered"),
    [
        ({}, False),
        ({}, True),
        ({"cov_type": "hc3"}, False),
        ({"flat": "left"}, False),
        ({"flat": "right"}, True),
        ({"n_thresholds": 1}, False),
    ],
)
def test_process_and_draws_match_row_by_row_multipliers(options, clustered):
    X, y = make_bent_line(120, slope_change=-0.3, error="t4", random_state=0)
    rng = np.random.default_rng(0)
    weights, labels = rng.uniform(0.5, 2, 120), X[:, 0].argsort().argsort() // 4
    options = {"cov_type": "hc0", **options}
    test = ThresholdTest(0.8, n_resamples=30_000, random_state=0, **options)
    test.fit(X, y, weights, labels if clustered else None)
    process, terms = plain_process(X, y, 0.8, test.candidates_, weights, **options)
    assert_allclose(test.process_, process, atol=1e-9)
    assert test.statistic_ == abs(test.process_).max()
    if clustered:
        terms = (labels == np.arange(30)[:, None]) @ terms * np.sqrt(30 / 29)
    draws = abs(rng.normal(size=(30_000, len(terms))) @ terms).max(axis=1)
    assert stats.ks_2samp(test.null_distribution_, draws).pvalue > 0.001
    exceedances = np.sum(test.null_distribution_ >= test.statistic_)
    assert test.pvalue_ == (1 + exceedances) / 30_001


@quiet
def test_the_joint_test_shares_its_multipliers():
    X, y = make_bent_line(150, slope_change=-0.3, random_state=0)
    test = ThresholdTest(
        [0.9, 0.2, 0.5], n_resamples=8000, random_state=0, cov_type="hc0"
    ).fit(X, y)
    multipliers, draws = np.random.default_rng(0).normal(size=(8000, 150)), []
    for k, tau in enumerate([0.2, 0.5, 0.9]):
        process, terms = plain_process(X, y, tau, test.candidates_, np.ones(150))
        scale = np.linalg.norm(terms, axis=0).max()
        assert_allclose(test.process_[k], process, atol=1e-9)
        assert_allclose(test.statistics_[k], abs(process).max() / scale)
        draws.append(abs(multipliers @ terms).max(axis=1) / scale)
        alone = ThresholdTest(
            tau, n_resamples=8000, random_state=0, cov_type="hc0"
        ).fit(X, y)
        assert test.pvalues_[k] > alone.pvalue_
    assert stats.ks_2samp(test.null_distribution_, np.max(draws, axis=0)).pvalue > 0.001
    assert test.pvalue_ == test.pvalues_.min()


def test_thinned_candidates_lose_almost_none_of_the_supremum():
    X, y = make_bent_line(2000, slope_change=-0.2, random_state=0)
    test = ThresholdTest().fit(X, y)
    every = X[:, 0].clip(*test.threshold_range_)
    supremum = abs(plain_process(X, y, 0.5, every, np.ones(2000))[0]).max()
    assert test.candidates_.size <= 256
    assert 0.999 * supremum < test.statistic_ <= supremum * (1 + 1e-12)


def test_two_flat_ends_tell_a_ramp_from_a_level_line():
    rng = np.random.default_rng(0)
    X, noise = rng.uniform(0, 6, (400, 1)), rng.normal(size=400)
    ramp = 3 * X[:, 0].clip(2, 4)

    def pvalue(y, count):
        return (
            ThresholdTest(flat="both", n_thresholds=count, random_state=0)
            .fit(X, y)
            .pvalue_
        )

    assert pvalue(ramp + noise, 0) < 0.002 < 0.05 < pvalue(noise, 0)
    bumped = ramp + 4 * X[:, 0].clip(0.5, 1.2) + noise
    assert pvalue(bumped, 2) < 0.01 < 0.05 < pvalue(ramp + noise, 2)


@pytest.mark.parametrize("significance", [0.001, 0.01, 0.05, 0.333])
def test_the_critical_value_agrees_with_the_pvalue(data, significance):
    draws = np.random.default_rng(0).random(199)
    statistics = np.r_[draws, draws + 1e-9]
    evidence = replace(
        result_of(ThresholdTest().fit(*data)),
        process=statistics[:, None],
        null_distribution=draws,
    )
    rejected = evidence.pvalues <= significance
    assert_array_equal(statistics > evidence.critical_value(significance), rejected)


@pytest.mark.parametrize("error", [0.0, 1e-3])
def test_draws_of_a_singular_covariance_have_its_law_despite_rounding(error):
    # Three copies of one normal, whose covariance rounding has left indefinite.
    covariance = 4 * np.ones((3, 3)) - error * np.eye(3)
    drawing = Drawing(4000, seed=0, n_jobs=None, progress=False)
    (suprema,), _ = gaussian_suprema(covariance, 1, 1, np.inf, drawing)
    assert stats.kstest(suprema, stats.halfnorm(scale=2).cdf).pvalue > 0.01
