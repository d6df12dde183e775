"""The table of fits, against the method page's formula applied to plain regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ctexpectile._base.estimator import result_of
from ctexpectile._inference.intervals import bends, quantities
from ctexpectile._inference.intervals.table import Covariance, FitTable
from ctexpectile._inference.intervals.uncertainty import profile_intervals_of
from ctexpectile._inference.sets.confidence_sets import confidence_set
from ctexpectile.datasets import make_bent_line
from tests.helpers import Multi, Regressor, quiet

pytestmark = quiet


def test_a_table_of_any_curve_gives_the_profile_likelihood_interval():
    """The curve b exp(-t x) has nothing to do with a bent line."""
    x = np.linspace(0, 3, 30)
    y = 2 * np.exp(-x) + 0.2 * np.random.default_rng(0).normal(size=30)
    rates = np.linspace(0.3, 2, 400)
    variables = np.exp(-rates[:, None] * x)
    squares = (variables**2).sum(axis=1)
    coef = variables @ y / squares
    losses = y @ y - coef**2 * squares
    table = FitTable(
        thresholds=rates[:, None],
        statistics=(losses - losses.min()) / 0.04,
        threshold_dof=np.inf,
        coordinates=coef[:, None],
        common=Covariance(np.empty((0, 1)), np.empty((0, 0))),
        own=Covariance(0.2 / np.sqrt(squares)[:, None, None], np.eye(1)),
    )
    area = (coef / rates)[[losses.argmin()]]
    conditional = table.given_thresholds(
        lambda t, b: b / t[:, None], area, np.array([np.inf]), None
    )
    for end in area + conditional.margins(np.array([0.05]))[0]:
        least = ((y - end * rates[:, None] * variables) ** 2).sum(axis=1).min()
        assert_allclose((least - losses.min()) / 0.04, stats.chi2.ppf(0.95, 1), 1e-3)


@pytest.mark.parametrize("options", [{}, {"through": (0, 1)}, {"flat": "left"}])
def test_a_new_quantity_is_a_plain_function(options):
    model = Regressor(0.7, **options).fit(*make_bent_line(random_state=0))
    result = result_of(model)

    def twice_the_change(thresholds, coordinates):
        return 2 * np.diff(result.layout.split(coordinates).slopes) + 5

    margins = profile_intervals_of(result, 0).margins(twice_the_change, 0.9)
    assert_allclose(margins[0], 2 * (model.conf_int(0.9)[2] - model.params_[2]))


@pytest.mark.parametrize(
    "options", [{}, {"through": (1, 2)}, {"slope_bounds": [None, (-1, -1), None]}]
)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_derivatives_are_the_jacobians_whatever_the_size_of_y(options, offset):
    X, y = make_bent_line(threshold=[0, 2], slope_change=[-4, 4], random_state=0)
    result = result_of(Regressor(n_thresholds=2, **options).fit(X, y + offset))
    layout, (thresholds,) = result.layout, result.solution.thresholds
    x, z = X[:, 0] + 1e-6, X[:, 1:].T
    rows = quantities.derivatives(quantities.heights(layout, x, z), result, 0)
    assert_allclose(rows, layout.design(x, z, thresholds, thresholds).T, atol=1e-12)
    rows = quantities.derivatives(quantities.parameters(layout), result, 0)
    assert_allclose(rows, layout.coefficient_rows(thresholds), atol=1e-12)


@pytest.mark.parametrize("count", [1, 2])
def test_a_lattice_in_parts_gives_the_same_table(count, monkeypatch):
    bent = {"threshold": [0, 2][:count], "slope_change": [-4, 4][:count]}
    data = make_bent_line(100, random_state=0, **bent)
    model = Multi((0.2, 0.7), n_thresholds=count, shared_thresholds=True)
    whole = model.fit(*data).conf_int(0.99)
    monkeypatch.setattr(bends, "_MOST_RAMPS", 1)
    assert_allclose(model.fit(*data).conf_int(0.99), whole, rtol=1e-8)


def band_over_every_gap(model, x, y, points):
    """Return a staircase's classical band, from a plain regression at each gap."""
    law = confidence_set(result_of(model), 0, 0, 0.95).law
    least, dof = 2 * y.size * model.loss_, y.size - 2
    low, high = model.threshold_range_
    ends = []
    for k in np.flatnonzero((low <= x[1:]) & (x[:-1] <= high)) + 1:
        sides = y[:k], y[k:]
        loss = sum(((side - side.mean()) ** 2).sum() for side in sides)
        z = stats.norm.ppf((1 + law.confidence((loss - least) / 2)) / 2)
        if z < 1.96:
            is_after = points >= x[k]
            heights = np.where(is_after, sides[1].mean(), sides[0].mean())
            variances = least / dof / np.where(is_after, y.size - k, k)
            margins = stats.t.ppf(0.975, dof) * np.sqrt(
                variances * (1 - z**2 / 1.96**2)
            )
            ends += [heights - margins, heights + margins]
    return np.column_stack([np.min(ends, axis=0), np.max(ends, axis=0)])


@pytest.mark.parametrize("seed", range(6))
def test_a_jumps_band_allows_for_every_gap_of_its_set(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 100))
    y = (x > 5) + rng.normal(size=100)
    model = Regressor(jumps="only", slope_bounds=(0, 0), cov_type="classical", trim=0.1)
    model.fit(x[:, None], y)
    expected = band_over_every_gap(model, x, y, x)
    errors = model.predict_band(x[:, None]) - expected
    assert abs(errors / np.ptp(expected, axis=1)[:, None]).max() < 0.03


def test_a_band_is_finite_beside_a_segment_that_is_all_zeros():
    x = np.linspace(0, 10, 60)
    y = np.random.default_rng(2).poisson(5, 60) * (x > 4)
    band = Regressor(family="poisson").fit(x[:, None], y).predict_band([[6.0], [9.0]])
    assert ((band > 3) & (band < 7)).all()
    assert ((band[:, 0] < 5) & (band[:, 1] > 5)).all()
