"""The warning that the order of the curves has moved an estimate by much."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from ctexpectile.datasets import make_bent_line
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import Multi

TAUS = (0.1, 0.5, 0.9)
MOVED = "keeping the curves in order moved"


@pytest.fixture(scope="module")
def misfit():
    """The spread is exponential in the dose, so the levels' planes cross."""
    rng = np.random.default_rng(0)
    x, dose = rng.uniform(0, 10, 3000), rng.normal(size=3000)
    y = np.maximum(x - 5, 0) + np.exp(0.7 * dose) * rng.normal(size=3000)
    return pd.DataFrame({"x": x, "dose": dose}), y


def messages(model, *data, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data, **arguments)
    return [str(each.message) for each in caught if MOVED in str(each.message)]


def words(text):
    return " ".join(str(text).split())


def test_the_warning_gives_the_level_the_estimate_and_the_move(misfit):
    model = Multi(TAUS)
    with pytest.warns(ThresholdWarning, match=MOVED) as caught:
        model.fit(*misfit)
    (warning,) = caught
    assert warning.filename == __file__
    message = str(warning.message)
    assert "non_crossing=False" in message
    free = Multi(TAUS, non_crossing=False).fit(*misfit)  # The remedy is silent.
    errors = np.maximum(model.standard_errors(), free.standard_errors())
    shifts = abs(model.params_ - free.params_) / errors
    level = shifts.max(axis=1).argmax()
    assert message.startswith(
        f"At tau={TAUS[level]}, {MOVED} the estimate of 'dose' from "
        f"{free.coef_[level, 1]:.4g} to {model.coef_[level, 1]:.4g}, which is "
        f"{shifts.max():.1f} standard errors. Estimates at tau={TAUS[2 - level]} also"
    )


@pytest.mark.parametrize("keep_data", [True, False])
def test_the_warning_stands_in_the_summary_and_survives_saving(misfit, keep_data):
    model = Multi(TAUS, keep_data=keep_data)
    (message,) = messages(model, *misfit)
    assert message in words(model.summary())
    assert message in words(pickle.loads(pickle.dumps(model)).summary())


@pytest.mark.parametrize(
    "options",
    [
        {"shared_thresholds": True},
        {"flat": "left"},
        {"n_thresholds": 0},
        {"n_thresholds": "bic", "max_thresholds": 2},
        {"grid": [5.0]},
        {"grid": 9, "cov_type": "hc0"},
    ],
)
def test_every_kind_of_model_warns_once(misfit, options):
    X, y = misfit
    rows = {"sample_weight": 1 + np.arange(3000) % 2, "clusters": np.arange(3000) // 5}
    (message,) = messages(Multi(TAUS, **options), X.assign(twin=X["dose"]), y, **rows)
    assert "'dose'" in message


def test_small_adjustments_pass_in_silence():
    n_binding = 0
    for seed in range(8):
        model = Multi((0.01, 0.02, 0.05, 0.5, 0.95, 0.98, 0.99))
        assert not messages(model, *make_bent_line(100, random_state=seed))
        n_binding += model.binding_.any()
    assert n_binding >= 3


def test_a_threshold_that_is_a_date_is_shown_as_one(boys):
    x, y = boys
    days = np.datetime64("2000-01-01") + (1000 * x).astype("timedelta64[D]")
    model = Multi((0.05, 0.15, 0.25, 0.3, 0.4, 0.5, 0.8, 0.9))
    (message,) = messages(model, pd.DataFrame({"day": days.ravel()}), y)
    assert "'day: threshold 1' from 200" in message
