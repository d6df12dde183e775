"""Rows are matched by position, with a warning where an index says otherwise."""

import re

import numpy as np
import pandas as pd
import pytest

from ctexpectile.datasets import make_bent_line
from ctexpectile.metrics import (
    d2_expectile_score,
    make_expectile_scorer,
    mean_expectile_loss,
)
from ctexpectile.plot import BentLineDisplay
from tests.helpers import assert_same, estimators, findings, quiet, regressors, single

VALUES, Y = make_bent_line(random_state=0)
ROWS = np.arange(200)
ORDER = np.random.default_rng(0).permutation(200)
X = pd.DataFrame(VALUES, columns=["x", "z"])
COLUMNS = {
    "y": pd.Series(Y),
    "sample_weight": pd.Series(1 + ROWS % 3),
    "clusters": pd.Series(ROWS % 40),
}
pytestmark = quiet


def warns(name, first="X"):
    return pytest.warns(
        UserWarning, match=f"index of {name} .* of {first}'s.*by position"
    )


@estimators
@pytest.mark.parametrize("name", COLUMNS)
def test_a_fit_warns_and_both_remedies_work(make, name):
    def fit(column):
        return make().fit(X, **COLUMNS | {name: column})

    shuffled = COLUMNS[name].iloc[ORDER]
    with warns(name) as caught:
        warned = fit(shuffled)
    (warning,) = (each for each in caught if each.category is UserWarning)
    assert warning.filename == __file__
    by_label, by_position = (
        fit(eval(code, {"X": X, name: shuffled}))
        for code in re.findall("`(.*?)`", str(warning.message))
    )
    assert_same(findings(by_label), findings(fit(COLUMNS[name])), 1e-12)
    np.testing.assert_equal(findings(by_position), findings(warned))


@estimators
def test_a_frame_of_one_column_warns_and_x_needs_no_index(make):
    weights = COLUMNS["sample_weight"].iloc[ORDER].to_frame()
    with warns("sample_weight"):
        make().fit(X, Y, weights)
    with warns("sample_weight", "y"):
        make().fit(VALUES, COLUMNS["y"], weights)


INDEXES = {
    "text": pd.Index([f"row {k}" for k in ROWS]),
    "dates": pd.date_range("2020", periods=200, tz="UTC"),
    "two levels": pd.MultiIndex.from_arrays([ROWS // 5, ROWS % 5]),
    "repeated": pd.Index(ROWS // 2),
    "mixed": pd.Index([np.nan, "a", *ROWS[2:]]),
    "categories": pd.CategoricalIndex(ROWS + 1),
    "numbers": pd.RangeIndex(200),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_every_kind_of_index_is_compared(kind):
    index = INDEXES[kind]
    labelled = X.set_axis(index)
    with warns("y") as caught:
        single().fit(labelled, pd.Series(Y, index[ORDER]))
    assert (".loc" in str(caught[0].message)) == index.is_unique
    for other in (index.astype(object), pd.RangeIndex(len(index))):
        single().fit(labelled, pd.Series(Y, other))
    others = [x for x in INDEXES.values() if x is not index]
    for other in (*others, index[[*ORDER[1:], ORDER[1]]]):
        if not any(x.equals(pd.RangeIndex(len(x))) for x in (index, other)):
            with pytest.warns(UserWarning, match="index of y differs from X's"):
                single().fit(labelled, pd.Series(Y, other))


@regressors
def test_scores_and_the_plot_warn(make):
    model, y = make().fit(X, Y), COLUMNS["y"]
    weights = COLUMNS["sample_weight"].iloc[ORDER]
    for score in (model.score, lambda *data: make_expectile_scorer()(model, *data)):
        assert score(X, y) == score(X, Y)
        with warns("y"):
            score(X, y.iloc[ORDER])
        with warns("sample_weight"):
            score(X, y, weights)
    with warns("y"):
        BentLineDisplay.from_estimator(model, X, y.iloc[ORDER])


@pytest.mark.parametrize("metric", [mean_expectile_loss, d2_expectile_score])
def test_the_metrics_warn(metric):
    y = COLUMNS["y"]
    with warns("y_pred", "y_true"):
        metric(y, y.iloc[ORDER])
    with warns("sample_weight", "y_true"):
        metric(y, Y, sample_weight=COLUMNS["sample_weight"].iloc[ORDER])
