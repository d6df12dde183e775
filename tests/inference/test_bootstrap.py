import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile._base.estimator import result_of
from ctexpectile._inference import bootstrap
from ctexpectile._solver.search.stacked import search_stack
from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests import reference
from tests.helpers import Regressor, quiet, regressors


def resampled(model, n_resamples=99, **options):
    options = {"random_state": 0, **options}
    return model.conf_int(method="bootstrap", n_resamples=n_resamples, **options)


@quiet
@pytest.mark.parametrize("seed", range(16))
def test_a_stack_of_replicates_is_solved_exactly(seed):
    x, z, y, weights, tau, flat = reference.pair_sample(
        seed, (20, 40 + 60 * (seed % 2))
    )
    flat = None if flat == "both" else flat
    model = Regressor(tau, flat=flat, trim=0).fit(np.column_stack([x, z]), y, weights)
    result, rng = result_of(model), np.random.default_rng(seed)
    rows, problem = result.rows(), result.problem()
    drawn = rng.poisson(1.0, (6, x.size)) * (1.0 if weights is None else rows.weights)
    fits = search_stack(problem, result.region, np.tile(rows.y, (6, 1)), drawn, rows.y)
    assert fits.proven.sum() >= 3
    for k in np.flatnonzero(fits.proven):
        part = rows.redrawn(rows.y, drawn[k])
        region = result.region.within(part, problem.shape)
        span = (region.low, region.high)
        best = reference.best_loss(
            part.x, part.z.T, part.y, tau, span, part.weights, flat
        )
        left = rows.y - fits.coef[k] @ problem.design(fits.thresholds[k, None])
        found = [fits.losses[k], reference.loss_sum(left, tau, drawn[k])]
        assert_allclose(found, best * part.total_weight, rtol=1e-8)


@quiet
@regressors
@pytest.mark.parametrize("metadata", ["sample_weight", "clusters", "time"])
def test_stacks_give_the_intervals_of_single_fits(make, data, metadata, monkeypatch):
    (X, y), rare = data, np.arange(300) < 2
    given = {metadata: 1 + np.arange(300) % (300 if metadata == "time" else 30)}
    model = make().fit(np.column_stack([X, rare]), y, **given)
    stacked = resampled(model)
    monkeypatch.setattr(bootstrap, "_MOST_ROWS_TO_STACK", 0)
    assert_allclose(stacked, resampled(model), rtol=1e-7)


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
