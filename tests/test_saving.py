import io
import pickle
import re

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

from ctexpectile import GroupedBentLineRegressor as Grouped
from ctexpectile.datasets import make_bent_line
from tests.helpers import DATA, ThresholdTest, estimators, quiet, regressors
from tests.saved_models import CASES, FORMAT_1, FORMAT_2, answers

models = pytest.mark.parametrize("name", CASES)
# The files keep the scikit-learn and NumPy versions with which they were made.
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning"),
]
# Beside the profile intervals and bands of every model with an estimated threshold.
CORRECTED = {
    "multi": {"bootstrap"},
    # The local search missed the best two thresholds in some replicates.
    "bic": {"bootstrap"},
    "flat_both": {"bootstrap"},
    "multi_binding": {"set"},
    "multi_binding_covariates": {"set", "bootstrap"},
    "test_flat": {"summary"},
}

ESTIMATES = ("params", "coef", "slopes", "loss", "predict")

# A point within a threshold's interval, where the jump in the degrees of freedom had
# made a tooth in the lowest level's band.
TOOTH = {"multi_binding": (0, 2), "multi_binding_covariates": (0, 1)}
# A threshold lies on one row, which profile intervals now count half on each side.
ON_A_ROW = {"multi", "zoned_dates", "aliased", "clusters", "multi_separate"}
ON_A_ROW |= {"categories", "percentiles", "grouped", "grouped_shared"}


def assert_ends_are_close(found, released):
    widths = np.nan_to_num(np.diff(released), nan=1.0).clip(1e-9)
    assert_allclose(found / widths, released / widths, rtol=0, atol=0.05)


def saved(name, version=1):
    return pickle.loads((DATA / f"format_{version}" / f"{name}.pickle").read_bytes())


def assert_same_in_more_words(now, released):
    """Check that a summary still has the released one's title, data and rows."""
    head, table, *_ = (" ".join(part.split()) for part in released.split("\n\n"))
    title = released.splitlines()[0].replace("Loss-drop", "Sup-F")
    assert now.title == title.replace("regression on", "regression of y on")
    assert head.partition("Data: ")[2].partition(".")[0] in " ".join(str(now).split())
    names = set(re.findall(r"\w+: [a-z ]+ \d", table))
    assert names <= {record.get("parameter") for record in now.records}


def assert_golden(model, name):
    """Compare every answer with the released one, but for the corrected ones."""
    expected, found = saved(name)[1], answers(model, CASES[name].X)
    summary = expected.pop("summary", None)
    corrected = set(CORRECTED.get(name, ()))
    if "profile" in expected and name != "fixed":
        corrected |= {"band", "pointwise", "conf_int", "summary"}
        intervals, count = np.array(expected["conf_int"]), model.n_thresholds_
        wald = model.conf_int(method="wald")
        # The release's search left two thresholds about 1e-6 from their exact best.
        assert_allclose(wald[..., :-count, :], intervals[..., :-count, :], 1e-5, 1e-6)
        if name in ON_A_ROW:
            corrected.add("set")
            assert_ends_are_close(
                model.conf_int()[..., -count:, :], intervals[..., -count:, :]
            )
        elif "set" not in corrected:
            hulls = model.conf_int()[..., -count:, :]
            assert_allclose(hulls, intervals[..., -count:, :], 1e-5)
    if summary is not None and "summary" not in corrected:
        assert_same_in_more_words(model.summary(), summary)
    for method in expected.keys() - corrected:
        atol = 1e-6 if name == "flat_both" else 1e-12
        assert_allclose(found[method], expected[method], 1e-5, atol, err_msg=method)


def as_released(name, version=1):
    """Return a case's estimator, with the defaults of that format's release."""
    model = clone(CASES[name].estimator)
    inner = getattr(model, "estimator", model)
    if inner is not None and inner.cov_type == "auto":
        inner.cov_type = "hc0" if isinstance(inner, ThresholdTest) else "hc3"
    return model.set_params(trim=0.05) if version == 1 else model


@pytest.mark.parametrize("name", FORMAT_1)
@quiet
def test_format_1_opens_whole(name):
    model = saved(name)[0]
    assert_golden(model, name)
    assert clone(model).get_params() == as_released(name).get_params()


@quiet
@pytest.mark.parametrize("name", sorted(FORMAT_1.keys() - {"multi_binding_covariates"}))
def test_an_unfitted_format_1_estimator_fits_as_it_did(name):
    model = saved("unfitted")[name]
    assert repr(model) == repr(as_released(name))
    if name in ("grid", "test_further", "test_joint"):
        # Their candidates follow the default range, which has been made symmetric.
        model.set_params(threshold_range=saved(name)[0].threshold_range_)
    assert_golden(CASES[name].fit(model), name)


def assert_only_inference_differs(found, released):
    for method in ESTIMATES:
        assert_allclose(found[method], released[method], 1e-9, err_msg=method)
    for method in ("wald", "conf_int", "band"):
        ratios = np.diff(found[method]) / np.diff(released[method])
        assert 0.5 < np.median(ratios) < 1.5


@pytest.mark.parametrize("name", FORMAT_2)
@quiet
def test_format_2_opens_whole(name):
    model, expected = saved(name, 2)
    assert repr(model) == repr(saved("unfitted", 2)[name]) == repr(as_released(name, 2))
    if name.endswith("series"):  # Their noise has a better model.
        assert_only_inference_differs(answers(model, CASES[name].X), expected)
        return
    assert_same_in_more_words(model.summary(), expected.pop("summary"))
    for method, value in answers(model, CASES[name].X).items():
        if method in ("band", "pointwise"):  # Notches and teeth have been smoothed.
            widths = np.diff(expected[method])
            is_close = abs(value - np.array(expected[method])) <= 0.1 * widths
            if name in TOOTH:
                is_close[TOOTH[name]] = (np.diff(value) < widths)[TOOTH[name]]
            assert is_close.all()
        elif name in ON_A_ROW and method in ("conf_int", "set"):
            assert_ends_are_close(value, expected[method])
        elif name in ON_A_ROW and isinstance(model, Grouped) and method != "predict":
            assert_allclose(value, expected[method], 0.1, 0.02, err_msg=method)
        elif method == "table" and isinstance(model, Grouped):  # But for the p-values.
            found, released = (np.array(x)[:, :-1] for x in (value, expected[method]))
            assert_allclose(found, released, 1e-5, 1e-6)
        else:
            assert_allclose(value, expected[method], 1e-5, 1e-6, err_msg=method)


@models
@quiet
def test_format_3_opens_whole(name):
    model, expected = saved(name, 3)
    case = CASES[name]
    assert repr(model) == repr(saved("unfitted", 3)[name]) == repr(case.estimator)
    found, summary = answers(model, case.X), expected.pop("summary")
    assert found.keys() == expected.keys()
    assert str(model.summary()).splitlines()[0] == summary.splitlines()[0]
    # A test, and a model without its rows, hold their answers. Other models work their
    # intervals out anew, and the default sandwich has changed since this format.
    is_stored = isinstance(model, ThresholdTest) or not getattr(
        getattr(model, "estimator", model), "keep_data", True
    )
    for method, value in expected.items():
        if is_stored or method in ESTIMATES:
            assert_allclose(found[method], value, 1e-9, 1e-12, err_msg=method)
        elif method in ("wald", "conf_int", "band"):
            with np.errstate(invalid="ignore"):
                ratios = np.diff(found[method]) / np.diff(value)
            assert 0.5 < np.nanmedian(ratios) < 1.5


@quiet
def test_a_refit_that_is_constrained_only_at_the_data_has_a_lower_loss():
    name = "multi_binding_covariates"
    model = CASES[name].fit(saved("unfitted")[name])
    assert model.loss_.sum() < saved(name)[0].loss_.sum()


@models
@quiet
def test_every_method_survives_pickle_and_joblib(name, tmp_path):
    case = CASES[name]
    model = case.fit(clone(case.estimator))
    joblib.dump(model, tmp_path / "model")
    expected = answers(model, case.X)
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    for copy in (pickle.loads(pickle.dumps(model)), mapped):
        assert str(copy.summary()) == str(model.summary())
        for method, value in answers(copy, case.X).items():
            assert_allclose(value, expected[method], rtol=1e-9, err_msg=method)


@estimators
def test_a_pickle_names_no_private_module(make, data):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    days = pd.Timestamp("2020", tz="Europe/Oslo") + pd.to_timedelta(data[0][:, 0], "D")
    model, modules = make().fit(pd.DataFrame({"day": days}), data[1]), set()
    copy = Recorder(io.BytesIO(pickle.dumps(model))).load()
    assert {m for m in modules if m.startswith(("ctexpectile", "pandas"))} == {
        type(model).__module__
    }
    assert "._" not in type(model).__module__
    assert str(copy.summary()) == str(model.summary())


@estimators
def test_a_newer_format_is_refused(make, data):
    model = make().fit(*data)
    assert model.format_version_ == 4
    model.format_version_ = 5
    with pytest.raises(ValueError, match=r"saved in format 5.*Upgrade"):
        pickle.loads(pickle.dumps(model))


@estimators
def test_an_unfitted_estimator_carries_its_format_and_stays_unfitted(make):
    state = make().__getstate__()
    assert state["format_version_"] == 4
    assert vars(pickle.loads(pickle.dumps(make()))) == vars(make())
    with pytest.raises(ValueError, match="saved in format 5"):
        make().__setstate__(state | {"format_version_": 5})


@pytest.mark.parametrize("name", ["regressor", "multi", "test"])
def test_a_parameter_that_a_pickle_predates_takes_its_default(name):
    for model in (saved(name)[0], saved("unfitted")[name]):
        state, opened = model.__getstate__(), object.__new__(type(model))
        del state["max_iter"]
        opened.__setstate__(state)
        assert opened.get_params() == model.get_params()
        assert repr(opened) == repr(model)


@estimators
def test_what_is_saved_does_not_depend_on_what_was_asked(make, data):
    model = make().fit(*data)
    before = pickle.dumps(model)
    model.summary()
    assert pickle.dumps(model) == before


@regressors
def test_without_its_rows_a_model_is_small_and_says_what_it_cannot_do(make):
    X, y = make_bent_line(20_000, random_state=0)
    options = {
        "sample_weight": np.linspace(1, 2, y.size),
        "clusters": np.arange(y.size) // 2,
    }
    lean, full = (make(keep_data=keep).fit(X, y, **options) for keep in (False, True))
    assert len(pickle.dumps(lean)) < 8000
    assert_array_equal(lean.predict(X), full.predict(X))
    assert_array_equal(lean.conf_int(method="wald"), full.conf_int(method="wald"))
    assert "keep_data=False" in str(lean.summary())
    for work in (
        lean.conf_int,
        lean.threshold_confidence_set,
        lambda: lean.conf_int(method="bootstrap"),
        lambda: lean.profile([1.0]),
        lambda: lean.predict_band(X),
    ):
        with pytest.raises(ValueError, match="Refit with keep_data=True"):
            work()
