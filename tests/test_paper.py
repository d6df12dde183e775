"""The paper's Tables 4 and 5, and the authors' R package cthreshER 1.1.0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import DATA, Regressor, ThresholdTest, quiet

pytestmark = quiet
TABLES = pd.read_csv(DATA / "applications.csv")
# The paper misprints this entry as -31.727.
TABLES.loc[(TABLES.dataset == "dutch_boys") & (TABLES.tau == 0.4), "beta2"] = -33.727
CTHRESHER = pd.read_csv(DATA / "two_covariates_cthreshER.csv")
SOURCES = {"dutch_boys": ("boys", 3.5), "pitcher_salaries": ("pitchers", 1.5)}


def assert_matches(model, row, names, tolerance):
    assert_allclose(model.params_, row[names].astype(float), atol=tolerance, rtol=0)
    errors = row[[f"se_{name}" for name in names]].astype(float)
    assert_allclose(model.standard_errors(), errors, atol=tolerance, rtol=0)


@pytest.mark.parametrize("index", range(25))
def test_tables_4_and_5(index, request):
    row = TABLES.iloc[index]
    fixture, start = SOURCES[row.dataset]
    X, y = request.getfixturevalue(fixture)
    grid = np.linspace(start, start + 1, 50)
    model = Regressor(row.tau, grid=grid, cov_type="hc0").fit(X, y)
    assert_matches(model, row, ["beta0", "beta1", "beta2", "t"], 0.002)


@pytest.mark.parametrize(
    ("fixture", "tau", "best", "published"),
    [
        ("boys", 0.05, (2.691, 45_540), (4.337, 46_478)),
        ("pitchers", 0.98, (1.0986, 4.6545), (2.276, 4.9162)),
    ],
)
def test_the_whole_range_holds_better_thresholds(
    fixture, tau, best, published, request
):
    X, y = request.getfixturevalue(fixture)
    model = Regressor(tau).fit(X, y)
    assert_allclose([model.threshold_, model.loss_ * y.size], best, rtol=2e-4)
    assert_allclose(model.profile(published[:1]) * y.size, published[1], rtol=2e-4)


@pytest.mark.parametrize("index", range(len(CTHRESHER)))
def test_cthresher(index):
    row, frame = CTHRESHER.iloc[index], pd.read_csv(DATA / "two_covariates.csv")
    X, y, low, high = frame[["x", "z1", "z2"]], frame.y, frame.x.min(), frame.x.max()
    grid = np.linspace(low + 0.01, high - 0.01, 100)
    model = Regressor(row.tau, grid=grid, cov_type="hc0").fit(X, y)
    assert_matches(
        model, row, ["beta0", "beta1", "beta2", "gamma1", "gamma2", "t"], 1e-5
    )
    grid = np.linspace(low, high, 100)
    test = ThresholdTest(row.tau, grid=grid, n_resamples=20_000, random_state=0).fit(
        X, y
    )
    assert_allclose(test.statistic_, row.statistic, atol=1e-5, rtol=0)
    # cthreshER's p-value is a share of 4,000 draws.
    error = np.sqrt(test.pvalue_ * (1 - test.pvalue_) * (1 / 4000 + 1 / 20_000))
    assert abs(test.pvalue_ - row.p_value) < 4 * error
