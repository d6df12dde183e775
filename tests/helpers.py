"""Short names, and one way to make and to compare the three estimators."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctexpectile import BentLineExpectileRegressor as Regressor
from ctexpectile import BentLineMultiExpectileRegressor as Multi
from ctexpectile import ThresholdTest

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]

quiet = pytest.mark.filterwarnings("ignore::ctexpectile.exceptions.ThresholdWarning")
misfit = pytest.mark.filterwarnings("ignore:.*correlated in the order of")


def single(**options):
    return Regressor(0.7, **options)


def multi(**options):
    return Multi((0.3, 0.7), **options)


def cusum(**options):
    return ThresholdTest(0.7, **{"random_state": 0, "append_hinge": True, **options})


regressors = pytest.mark.parametrize("make", [single, multi])
estimators = pytest.mark.parametrize("make", [single, multi, cusum])


def findings(model, x_unit=1.0, x_origin=0.0, y_unit=1.0):
    """Return what a user would report, in the units of the tidy data."""
    found = {"threshold": (model.thresholds_ - x_origin) / x_unit}
    if isinstance(model, ThresholdTest):
        found["statistic"] = model.statistic_ / x_unit / y_unit
        found["draws"] = model.null_distribution_ / x_unit / y_unit
        found["pvalue"] = model.pvalue_
        return found
    errors, count = model.standard_errors(), model.n_thresholds_
    return found | {
        "slopes": model.slopes_ * x_unit / y_unit,
        "loss": model.loss_ / y_unit**2,
        "slope errors": errors[..., 1 : 2 + count] * x_unit / y_unit,
        "threshold errors": errors[..., -count:] / x_unit,
        "interval": (model.conf_int()[..., -count:, :] - x_origin) / x_unit,
    }


def assert_same(found, expected, rtol=1e-6):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert np.isfinite(value).all(), name
        assert_allclose(found[name], value, rtol=rtol, atol=rtol / 100, err_msg=name)


def ordering_margin(model, X):
    """Return the least distance between unsorted neighbouring curves.

    It is taken at each pattern of the covariates, over that pattern's range of x.
    """
    places = np.union1d(
        np.linspace(X[:, 0].min(), X[:, 0].max(), 50), model.thresholds_
    )
    points = [X]
    for z in np.unique(X[:, 1:], axis=0):
        seen = X[(X[:, 1:] == z).all(axis=1), 0]
        points += [
            [x, *z] for x in places[(seen.min() < places) & (places < seen.max())]
        ]
    points = np.vstack(points).T
    hinges = np.maximum(points[0] - model.thresholds_[..., None], 0)
    curves = model.intercept_[:, None] + model.coef_ @ points
    curves += np.einsum("lk,lkn->ln", model.slope_changes_, hinges)
    return np.diff(curves, axis=0).min()
