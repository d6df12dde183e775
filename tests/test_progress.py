"""Bars show on request, once at a time, and change no result."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ctexpectile import BentLinePercentileRegressor, GroupedBentLineRegressor
from ctexpectile.plot import BentLineDisplay
from tests.helpers import Multi, Regressor, quiet


@quiet
@pytest.mark.parametrize(
    ("model", "in_fit", "in_summary"),
    [
        (Regressor(n_thresholds="bic", max_thresholds=2), "numbers of", ""),
        (Regressor(n_thresholds=2, grid=12), "thresholds", "confidence sets"),
        (Multi((0.3, 0.7)), "levels", "intervals"),
        (BentLinePercentileRegressor((30, 70)), "levels", "intervals"),
        (GroupedBentLineRegressor(Multi((0.3, 0.7)), by=2), "groups", "groups"),
    ],
)
def test_long_loops_show_a_bar_on_request(model, in_fit, in_summary, data, capsys):
    X, y = np.column_stack([data[0], np.arange(300) % 2]), data[1]
    silent = model.fit(X, y).summary().to_frame().upper
    assert capsys.readouterr().err == ""
    model.set_params(progress=True).fit(X, y)
    shown = capsys.readouterr().err
    assert in_fit in shown
    assert ("levels" in shown) == (in_fit == "levels")
    assert_array_equal(model.summary().to_frame().upper, silent)
    assert in_summary in capsys.readouterr().err


@quiet
def test_a_picture_shows_a_bar(data, capsys):
    BentLineDisplay.from_estimator(Regressor(n_thresholds=2, progress=True).fit(*data))
    assert "confidence sets" in capsys.readouterr().err


def test_progress_is_a_flag(data):
    with pytest.raises(ValueError, match="progress must be one of False, True"):
        Regressor(progress="yes").fit(*data)
