"""The models in data/format_1, and everything that a user can ask of them.

`python -m tests.saved_models FOLDER` saves them in today's format. A released format's
files never change: a new format gets a new folder.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.helpers import DATA, Multi, Regressor, ThresholdTest

TABLE = pd.read_csv(DATA / "two_covariates.csv")[:100]
X = TABLE[["x", "z1", "z2"]]
Y = 0.3 * TABLE.y - 3 * abs(TABLE.x - TABLE.x.median())
ESTIMATORS = {
    "regressor": Regressor(0.7, threshold_feature="x"),
    "regressor_without_data": Regressor(0.7, keep_data=False),
    "multi": Multi((0.3, 0.7), shared_thresholds=True),
    "test": ThresholdTest(0.7, n_resamples=99, append_hinge=True, random_state=0),
}


def fit(estimator):
    return estimator.fit(X, Y, np.linspace(1, 2, 100), np.arange(100) % 25)


def answers(model):
    """Return the result of every method, as lists of numbers."""
    assert "x" in str(model.summary())
    if isinstance(model, ThresholdTest):
        results = {"transform": model.transform(X[:5]), "pvalue": model.pvalue_}
    else:
        results = {
            "params": model.params_,
            "predict": model.predict(X[:5]),
            "covariance": model.covariance(),
            "wald": model.conf_int(method="wald"),
        }
    if getattr(model, "keep_data", False):
        results |= {
            "conf_int": model.conf_int(),
            "bootstrap": model.conf_int(
                method="bootstrap", n_resamples=39, random_state=0
            ),
            "set": model.threshold_confidence_set(),
            "profile": model.profile([0.0, 1.0]),
            "band": model.predict_band(X[:5], simultaneous=True),
        }
    if isinstance(model, Multi):
        results["equality"] = model.test_equal_thresholds().pvalue
    return {name: np.asarray(value).tolist() for name, value in results.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, estimator in ESTIMATORS.items():
        saved = (fit(estimator), answers(estimator))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
