import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from ctexpectile.datasets import make_bent_line
from tests.helpers import Multi


def drifting(n, drift):
    """Draw a sample in which higher errors bend later."""
    rng = np.random.default_rng(0)
    x, errors = rng.uniform(-2, 4, n), rng.normal(size=n)
    return x[:, None], 3 * x - 2 * np.maximum(x - 1.5 - drift * errors, 0) + errors


def test_thresholds_that_differ_are_told_from_those_that_do_not():
    assert Multi().fit(*drifting(5000, 0.7)).test_equal_thresholds().pvalue < 1e-4
    assert Multi().fit(*drifting(5000, 0.0)).test_equal_thresholds().pvalue > 0.05


def test_two_levels_of_a_large_sample_agree_with_the_wald_test():
    model = Multi((0.2, 0.8)).fit(*drifting(200_000, 0.03))
    contrast = np.array([0, 0, 0, 1, 0, 0, 0, -1])
    wald = np.ptp(model.threshold_) ** 2 / (contrast @ model.covariance() @ contrast)
    result = model.test_equal_thresholds()
    assert wald > 2
    assert_allclose([result.statistic, result.df], [wald, 1], rtol=0.15)
    assert_allclose(result.pvalue, stats.chi2.sf(result.statistic, result.df))


def test_the_result_does_not_depend_on_how_the_levels_were_fitted():
    X, y = make_bent_line(400, threshold=[0, 2], slope_change=[-4, 4], random_state=0)
    results = [
        Multi(n_thresholds=2, **options).fit(X, y).test_equal_thresholds()
        for options in ({}, {"shared_thresholds": True}, {"non_crossing": False})
    ]
    assert_allclose([each.pvalue for each in results], results[0].pvalue, rtol=1e-6)
    assert 2 <= results[0].df <= 8


def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    X, y = drifting(400, 0.3)
    rows = np.arange(400).repeat(3)
    copied = (
        Multi(cov_type="hc3")
        .fit(X[rows], y[rows], clusters=rows)
        .test_equal_thresholds()
    )
    once = Multi(cov_type="hc3").fit(X, y).test_equal_thresholds()
    assert_allclose(copied.statistic, once.statistic, rtol=1e-6)
