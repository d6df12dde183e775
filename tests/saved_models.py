"""The models in data/format_*, and everything that a user can ask of them.

`python -m tests.saved_models FOLDER` saves, in today's format, those that the folder
lacks. A released format's files never change: a new format gets a new folder.
"""

import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn import clone

from ctexpectile import AdditiveBentLineRegressor as Additive
from ctexpectile import BentLinePercentileRegressor as Percentile
from ctexpectile import BentLineQuantileRegressor as Quantile
from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile.exceptions import ThresholdWarning
from tests.helpers import DATA, Multi, Regressor, ThresholdTest

TABLE = pd.read_csv(DATA / "two_covariates.csv")[:100]
X = TABLE[["x", "z1", "z2"]]
Y = 0.3 * TABLE.y - 3 * abs(TABLE.x - TABLE.x.median())
ZIGZAG = Y + 8 * (TABLE.x - TABLE.x.quantile(0.78)).clip(0)
HOCKEY_STICK = 0.3 * TABLE.y + 3 * (TABLE.x - TABLE.x.median()).clip(0)
RAMP = 3 * X.x.clip(0, 2) + 0.1 * TABLE.y
DATED = X.assign(
    x=pd.Timestamp("2021-03-01", tz="Europe/Oslo")
    + pd.to_timedelta((2400 * X.x).round(), "h")
)
ALIASED = X.assign(twice=2 * X.z1, constant=1.0)[["z1", "x", "twice", "constant", "z2"]]
COUNTS = {"sample_weight": np.arange(100) % 4}
CLUSTERS = {"clusters": np.arange(100) % 25}
SURVEY = {"sample_weight": np.linspace(1, 2, 100), **CLUSTERS}
TAILS = (0.02, 0.1, 0.5)
DRAWS = {"n_resamples": 99, "append_hinge": True, "random_state": 0}


class Case(NamedTuple):
    estimator: object
    X: object = X
    y: object = Y
    metadata: dict | None = None

    def fit(self, estimator):
        return estimator.fit(self.X, self.y, **(self.metadata or {}))


FORMAT_1 = {
    "regressor": Case(Regressor(0.7, threshold_feature="x"), metadata=SURVEY),
    "regressor_without_data": Case(Regressor(0.7, keep_data=False), metadata=SURVEY),
    "multi": Case(Multi((0.3, 0.7), shared_thresholds=True), metadata=SURVEY),
    "test": Case(ThresholdTest(0.7, **DRAWS), metadata=SURVEY),
    "array": Case(Regressor(cov_type="hc0"), X.to_numpy()),
    "zoned_dates": Case(Regressor(0.7, threshold_range=("2021-01-01", None)), DATED),
    "flat_left": Case(Regressor(0.7, flat="left"), y=HOCKEY_STICK),
    "flat_both": Case(Regressor(flat="both", n_thresholds=2), y=RAMP),
    "grid": Case(Regressor(0.7, grid=25, cov_type="hc0")),
    "fixed": Case(Regressor(0.3, n_thresholds=2, grid=[0.5, 2.0]), y=ZIGZAG),
    "no_threshold": Case(Regressor(0.7, n_thresholds=0)),
    "two_thresholds": Case(Regressor(0.6, n_thresholds=2), y=ZIGZAG),
    "bic": Case(Regressor(n_thresholds="bic", max_thresholds=3), y=ZIGZAG),
    "aliased": Case(Regressor(0.7, threshold_feature="x"), ALIASED),
    "frequency": Case(Regressor(0.7, weight_type="frequency"), metadata=COUNTS),
    "clusters": Case(Regressor(0.7, cov_type="hc0"), metadata=CLUSTERS),
    "at_the_edge": Case(Regressor(0.95, threshold_range=(-1, 0), keep_data=False)),
    "multi_separate": Case(Multi((0.3, 0.7), non_crossing=False)),
    "multi_binding": Case(Multi(TAILS), X[["x"]][:20], Y[:20]),
    "multi_binding_covariates": Case(Multi(TAILS), X[:20], Y[:20]),
    "multi_without_data": Case(
        Multi((0.3, 0.7), shared_thresholds=True, keep_data=False), ALIASED.iloc[:, 1:]
    ),
    "test_joint": Case(ThresholdTest([0.3, 0.7], cov_type="hc3", **DRAWS), DATED),
    "test_flat": Case(
        ThresholdTest(flat="left", grid=20, weight_type="frequency", **DRAWS),
        y=HOCKEY_STICK,
        metadata=COUNTS,
    ),
    "test_further": Case(ThresholdTest(n_thresholds=1, **DRAWS), y=ZIGZAG),
}

SERIES = {"time": np.delete(np.arange(105), [7, 30, 31, 60, 90])}
SITES = X.assign(site=["north", "south"] * 50)
VALLEY = {"n_thresholds": 2, "slope_bounds": [(None, 0), (0, 0), (0, None)]}
ONE_ROW_SITE = X.assign(site=["north", "south"] * 49 + ["north", "east"])
FORMAT_2 = FORMAT_1 | {
    "series": Case(Regressor(0.7), metadata=SERIES),
    "categories": Case(Regressor(0.7), SITES),
    "valley": Case(Regressor(**VALLEY), y=0.1 * TABLE.y + 3 * abs(X.x - 1).clip(1)),
    "through": Case(Regressor(slope_bounds=(0, None), through=(0, 0)), y=HOCKEY_STICK),
    "multi_series": Case(Multi((0.3, 0.7)), SITES, metadata=SERIES),
    "percentiles": Case(Percentile((2, 50, 80)), metadata=SURVEY),
    "percentiles_without_data": Case(Percentile((25, 75), keep_data=False)),
    "test_lr": Case(ThresholdTest(method="lr", **DRAWS), SITES, metadata=SERIES),
    "grouped": Case(Grouped(Regressor(0.7), by="site", on_error="skip"), ONE_ROW_SITE),
    "grouped_shared": Case(Grouped(by="site", shared_thresholds=True), SITES),
}

EVENTS = np.exp(0.2 * (Y - Y.mean()) + 2).round()
TWO_COLUMNS = {"threshold_features": ["x", "z1"]}
CASES = FORMAT_2 | {
    "poisson": Case(Regressor(0.7, family="poisson"), y=EVENTS),
    "quantile": Case(Quantile(0.7)),
    "jump": Case(Regressor(0.7, jumps=True), y=Y + 4 * (X.x > 1)),
    "additive": Case(Additive(Regressor(0.7), **TWO_COLUMNS)),
    "additive_without_data": Case(
        Additive(Regressor(0.7, keep_data=False), **TWO_COLUMNS)
    ),
    "classical": Case(Regressor(0.7, cov_type="classical")),
}


def answers(model, X):
    """Return the result of every method, as lists of numbers."""
    if isinstance(model, ThresholdTest):
        hinged = pd.DataFrame(model.transform(X[:5]))
        results = {
            "transform": hinged.select_dtypes("number"),
            "pvalue": model.pvalue_,
            "process": model.process_,
            "draws": model.null_distribution_,
            "table": model.summary().to_frame(),
        }
    elif isinstance(model, Grouped):
        results = {
            "predict": model.predict(X[:5]),
            "band": model.predict_band(X[:5]),
            "table": model.summary().to_frame().select_dtypes("number"),
            "equality": model.test_equal_thresholds().pvalue,
            "equal_slopes": model.test_equal_slopes().pvalue,
        }
    elif isinstance(model, Additive):
        method = "profile" if model.estimator.keep_data else "wald"
        results = {
            "params": model.params_,
            "loss": model.loss_,
            "predict": model.predict(X[:5]),
            "conf_int": model.conf_int(method=method),
            "table": model.summary().to_frame().std_error,
        }
    else:
        table = model.summary().to_frame()
        names = table.index.get_level_values("parameter")
        table = table[~names.str.contains(r"intercept \d|at threshold|²|residual SD")]
        results = {
            "params": model.params_,
            "coef": model.coef_,
            "slopes": model.slopes_,
            "loss": model.loss_,
            "predict": model.predict(X[:5]),
            "covariance": model.covariance(),
            "wald": model.conf_int(method="wald"),
            "table": table.std_error,
        }
    if getattr(model, "keep_data", False):
        results |= {
            "conf_int": model.conf_int(),
            "band": model.predict_band(X[:5], simultaneous=True),
            "pointwise": model.predict_band(X[:5]),
        }
        if not (isinstance(model, Percentile) or getattr(model, "jumps", False)):
            results["bootstrap"] = model.conf_int(
                method="bootstrap", n_resamples=39, random_state=0
            )
        if model.n_thresholds_:
            results["profile"] = model.profile([0.0, 1.0])
        if model.n_thresholds_ and X is not DATED:
            found = model.threshold_confidence_set()
            ragged = isinstance(model, Multi) and not model.shared_thresholds
            results["set"] = np.vstack(found) if ragged else found
        if isinstance(model, Multi):
            results["equality"] = model.test_equal_thresholds().pvalue
    return {name: np.asarray(value).tolist() for name, value in results.items()}


def save(path, value):
    if not path.exists():
        path.write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ThresholdWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name, case in CASES.items():
        model = case.fit(clone(case.estimator))
        golden = answers(model, case.X) | {"summary": str(model.summary())}
        save(folder / f"{name}.pickle", (model, golden))
    unfitted = {name: case.estimator for name, case in CASES.items()}
    save(folder / "unfitted.pickle", unfitted)
