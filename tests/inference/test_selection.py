"""What must not pass for a bend under "bic"."""

import numpy as np
import pytest

from ctexpectile.datasets import make_bent_line
from tests.helpers import Regressor, misfit, quiet, regressors


@quiet
@pytest.mark.parametrize("n", [10, 20])
def test_a_short_straight_line_is_seldom_bent(n):
    x, rng = np.linspace(0, 10, n), np.random.default_rng(0)
    model = Regressor(n_thresholds="bic", max_thresholds=2)
    counts = [
        model.fit(x[:, None], x + rng.normal(size=n)).n_thresholds_ for _ in range(150)
    ]
    assert np.count_nonzero(counts) <= 12


@quiet
@regressors
@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_rounding_makes_no_bends(make, n, decimals):
    x = np.linspace(0, 10, n)
    y = (0.37 * x + 1.21 * np.maximum(x - 4.3, 0)).round(decimals)
    assert make(n_thresholds="bic").fit(x[:, None], y).n_thresholds_ == 1


@regressors
@pytest.mark.parametrize("grid", [7, np.linspace(-1, 3, 6)])
def test_a_second_bend_does_not_repair_the_grid(make, grid):
    X, y = make_bent_line(2000, random_state=0)
    model = make(n_thresholds="bic", max_thresholds=3, grid=grid).fit(X, y)
    assert model.n_thresholds_ == 1
    assert (model.thresholds_ == make(grid=grid).fit(X, y).thresholds_).all()


@pytest.mark.parametrize("unit", [1, 2, 2.54])
@misfit
def test_rounding_is_recognised_in_any_unit_and_hides_no_clear_bend(unit):
    x, rng = np.linspace(0, 10, 1000), np.random.default_rng(0)
    for slope, change in ((3, 0.5), (5, 0.3)):
        curve = slope * x + change * np.maximum(x - 5, 0)
        y = unit * (curve + 0.05 * rng.normal(size=1000)).round()
        model = Regressor(n_thresholds="bic").fit(x[:, None], y)
        assert model.n_thresholds_ == 1
        assert "rounding of y" in " ".join(model.summary().notes)
