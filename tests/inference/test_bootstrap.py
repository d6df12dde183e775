import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile import _result
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests import reference
from tests.helpers import Regressor, quiet, regressors


def resampled(model, n_resamples=99, **options):
    options = {"random_state": 0, **options}
    return model.conf_int(method="bootstrap", n_resamples=n_resamples, **options)


def test_every_replicate_refits_the_threshold_exactly(monkeypatch):
    X, y = make_bent_line(40, slope_change=-1.0, random_state=0)
    model, seen, fit_levels = Regressor(0.7).fit(X, y), [], _result.fit_levels

    def spy(problem, region, *args, **options):
        seen.append(
            (problem.sample, region, fit_levels(problem, region, *args, **options))
        )
        return seen[-1][2]

    monkeypatch.setattr(_result, "fit_levels", spy)
    resampled(model, 40)
    assert len(seen) == 40
    for rows, region, solution in seen:
        span = (region.low, region.high)
        best = reference.best_loss(rows.x, rows.z.T, rows.y, 0.7, span, rows.weights)
        assert rows.weights.sum() == 40
        assert_allclose(solution.losses / 40, best, rtol=1e-8)


def test_a_large_samples_intervals_agree_with_walds():
    model = Regressor(0.7).fit(*make_bent_line(4000, tau=0.7, random_state=0))
    difference = resampled(model, 599) - model.conf_int(method="wald")
    assert abs(difference / model.standard_errors()[:, None]).max() < 0.6


def test_whole_clusters_are_drawn(data):
    X, y = data
    rows = np.arange(300).repeat(9)
    once = np.ptp(resampled(Regressor().fit(X, y), 199), axis=1)
    clustered = resampled(Regressor().fit(X[rows], y[rows], clusters=rows), 199)
    assert_allclose(np.ptp(clustered, axis=1), once, rtol=0.02)


def test_frequency_weights_draw_as_many_rows_as_they_count(data):
    X, y = data
    counts = np.arange(300) % 7
    rows = np.arange(300).repeat(counts)
    counted = resampled(Regressor(weight_type="frequency").fit(X, y, counts), 599)
    repeated = resampled(Regressor().fit(X[rows], y[rows]), 599)
    assert_allclose(np.ptp(counted, axis=1), np.ptp(repeated, axis=1), rtol=0.2)


@regressors
@quiet
@pytest.mark.parametrize(
    "options", [{"n_thresholds": 2}, {"flat": "right"}, {"grid": 9}]
)
def test_other_models_can_be_resampled(make, data, options):
    model = make(**options).fit(*data)
    intervals = resampled(model, 39)
    assert intervals.shape == (*model.params_.shape, 2)
    assert (intervals[..., 0] <= model.params_).all()
    assert (model.params_ <= intervals[..., 1]).all()


@quiet
def test_failed_replicates_are_counted():
    noise = np.random.default_rng(0).normal(size=46)

    def fitted(x, count):
        y = abs(x - 1) + 0.1 * noise[: x.size]
        return Regressor(n_thresholds=count, trim=0).fit(x[:, None], y)

    model = fitted(np.repeat([0.0, 1, 2], [20, 20, 2]), 1)
    with pytest.warns(ThresholdWarning, match=r"\d+ of 99 .* \d+ because too few"):
        assert np.isfinite(resampled(model)).all()
    model = fitted(np.repeat([0.0, 1, 2, 3, 4], [20, 20, 1, 1, 1]), 3)
    with pytest.raises(ValueError, match="of 99 bootstrap replicates failed"):
        resampled(model)


def test_too_few_replicates_warn(data):
    with pytest.warns(ThresholdWarning, match="Raise n_resamples"):
        resampled(Regressor().fit(*data), 20)


def test_the_seed_alone_decides_and_a_bar_shows_progress(data, capsys):
    model = Regressor().fit(*data)
    assert_array_equal(resampled(model, 40), resampled(model, 40, progress=True))
    assert "40/40" in capsys.readouterr().err
    assert (resampled(model, 40) != resampled(model, 40, random_state=1)).all()
