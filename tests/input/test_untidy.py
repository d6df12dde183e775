"""Data as people have it. Every case must hold for all three estimators."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning

from ctexpectile.exceptions import ThresholdWarning
from tests import reference
from tests.helpers import (
    Regressor,
    assert_same,
    cusum,
    estimators,
    findings,
    multi,
    quiet,
    regressors,
)


@estimators
@pytest.mark.parametrize(
    ("origin", "unit"),
    [(2000, 5), (1.7e9, 86_400), (1.7e18, 8.64e13), (0, 1e-9), (1e-9, 1e-12)],
    ids=["years", "seconds", "nanoseconds", "tiny", "tiny and shifted"],
)
def test_the_units_of_x_do_not_matter(make, data, origin, unit):
    X, y = data
    model = make().fit(X * [unit, 1] + [origin, 0], y)
    assert_same(findings(model, unit, origin), findings(make().fit(X, y)))


@estimators
def test_nanoseconds_may_be_integers(make, data):
    X, y = data
    ticks = 1_700_000_000 * 10**9 + (X[:, 0] * 8.64e13).astype(np.int64)
    model = make().fit(pd.DataFrame({"x": ticks, "z": X[:, 1]}), y)
    assert_same(findings(model, 8.64e13, 1.7e18), findings(make().fit(X, y)))


@estimators
@pytest.mark.parametrize(("origin", "unit"), [(0, 1e12), (1e12, 1e5), (1e12, 1)])
def test_y_or_a_covariate_may_be_huge(make, data, origin, unit):
    # Multiples of 1/1024 survive the shift exactly.
    X, y = (np.round(each * 1024) / 1024 for each in data)
    expected = findings(make().fit(X, y))
    assert_same(findings(make().fit(X, y * unit + origin), y_unit=unit), expected)
    assert_same(findings(make().fit(X * [1, unit] + [0, origin], y)), expected)


def dated(kind, instants):
    library, unit, zone = kind
    if library == "numpy":
        return instants.astype(f"M8[{unit}]")[:, None]
    if library == "python":
        return [[each] for each in instants.astype(f"M8[{unit}]").tolist()]
    if library == "pandas":
        column = pd.Series(instants.astype(f"M8[{unit}]"))
        if zone:
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
        return pd.DataFrame({"day": column})
    column = pl.Series("day", instants.astype(f"M8[{unit}]"))
    return pl.DataFrame(column.dt.convert_time_zone(zone) if zone else column)


@estimators
@pytest.mark.parametrize(
    "kind",
    [
        *(("numpy", unit, None) for unit in ("D", "h", "s", "ns")),
        *(("python", unit, None) for unit in ("D", "us")),
        *(("pandas", unit, None) for unit in ("s", "ns")),
        ("pandas", "us", "Asia/Kolkata"),
        ("pandas", "ns", "UTC"),
        *(("polars", unit, None) for unit in ("D", "ms", "ns")),
        ("polars", "us", "America/New_York"),
    ],
    ids=str,
)
def test_x_may_be_dates(make, data, kind):
    days, y, zone = np.round(18_500 + 100 * data[0][:, :1]), data[1], kind[2]
    X = dated(kind, days[:, 0].astype(int).astype("M8[D]"))

    def in_days(moments):
        assert all((pd.Timestamp(m).tzinfo is None) == (zone is None) for m in moments)
        return [pd.Timestamp(moment).timestamp() / 86_400 for moment in moments]

    model, plain = make().fit(X, y), make().fit(days, y)
    assert_allclose(
        in_days(np.ravel(model.threshold_)), np.ravel(plain.threshold_), rtol=1e-12
    )
    assert "2020-" in str(model.summary()) or "2021-" in str(model.summary())
    if make is cusum:
        assert model.pvalue_ == plain.pvalue_
        hinge = np.asarray(model.transform(X))[:, -1].astype(float)
        assert_allclose(hinge, plain.transform(days)[:, -1])
    else:
        assert_allclose(model.slopes_, plain.slopes_)
        assert_allclose(model.predict(X), plain.predict(days))
        assert "per day" in str(model.summary())
    ends = ["2020-11-01", datetime(2021, 6, 1)]
    if zone:
        ends = ["2020-11-01T00:00+00:00", datetime(2021, 6, 1, tzinfo=UTC)]
    ranged = make(threshold_range=ends).fit(X, y)
    assert_allclose(in_days(ranged.threshold_range_), [18_567, 18_779])
    grid = pd.date_range("2020-11-01", periods=30, freq="7D", tz=zone and "UTC")
    on_grid = make(grid=18_567 + 7 * np.arange(30)).fit(days, y)
    found = np.ravel(make(grid=grid).fit(X, y).threshold_)
    assert_allclose(in_days(found), np.ravel(on_grid.threshold_), rtol=1e-12)


def hard_x(name, rng):
    if name == "mostly zeros":
        return np.where(np.arange(300) < 291, 0.0, rng.uniform(1, 5, 300))
    if name == "outlier":
        return np.append(rng.uniform(0, 4, 59), 4e6)
    return rng.integers(int(name), size=90) * 1.0


@estimators
@quiet
@pytest.mark.parametrize("name", ["mostly zeros", "3", "4", "5", "outlier"])
@pytest.mark.parametrize("seed", range(3))
def test_hard_x_gives_the_exact_optimum(make, name, seed):
    rng = np.random.default_rng(seed)
    x = hard_x(name, rng)
    y, z = 3 * np.minimum(x, 1.5) + rng.normal(size=x.size), np.empty((x.size, 0))
    options = {"non_crossing": False} if make is multi else {}
    model = make(**options).fit(x[:, None], y)
    threshold = np.ravel(model.threshold_)[-1]
    best = reference.best_loss(x, z, y, 0.7, model.threshold_range_)
    assert_allclose(reference.loss_at(x, z, y, 0.7, [threshold]), best, rtol=1e-8)
    if make is not cusum:
        assert_allclose(np.ravel(model.loss_)[-1], best, rtol=1e-8)


@estimators
def test_three_distinct_values_cannot_place_a_bend(make):
    rng = np.random.default_rng(0)
    x = hard_x("3", rng)
    with pytest.warns(ThresholdWarning, match="do not identify a bend"):
        model = make().fit(x[:, None], 3 * abs(x - 1) + rng.normal(size=x.size))
    if make is not cusum:
        assert np.isnan(model.standard_errors()[..., -1]).all()


@estimators
@pytest.mark.parametrize("bend", [7.0, 7.3])
@pytest.mark.parametrize("origin", [0.0, 1e6])
def test_noise_free_data_give_the_exact_answer_in_silence(make, bend, origin):
    x = np.arange(20.0).repeat(5)
    y = 1 + 0.1 * x - 0.7 * np.maximum(x - bend, 0)
    model = make().fit(x[:, None] + origin, y)
    assert_allclose(model.threshold_ - origin, bend, rtol=0, atol=1e-9 * (bend != 7))
    if make is not cusum:
        assert_allclose(model.slope_changes_, -0.7)
        assert_allclose(model.conf_int()[..., -1, :] - origin, bend)
        assert_array_equal(model.optimality_gap_, 0)


@estimators
@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_a_constant_or_a_straight_line_has_no_bend(make, data, slope):
    X = data[0]
    y = 0.1 + slope * X.sum(axis=1)
    with pytest.warns(ThresholdWarning, match="straight line"):
        model = make().fit(X, y)
    if make is cusum:
        assert model.pvalue_ == 1
    else:
        assert_allclose(model.predict(X), y, atol=1e-12)
        assert_array_equal(model.slope_changes_, 0)
        assert np.isnan(model.standard_errors()[..., -1]).all()
        assert "straight line" in str(model.summary())


@estimators
@pytest.mark.parametrize("kind", ["constant", "duplicate", "one-hot", "copy of x"])
def test_a_redundant_covariate_changes_nothing(make, data, kind):
    groups = np.arange(300)[:, None] % 3 == np.arange(3)
    X, y = np.hstack([data[0], groups[:, :2]]), data[1]
    extra = {
        "constant": np.full(300, 0.1),
        "duplicate": X[:, 1],
        "one-hot": groups[:, 2],
        "copy of x": 2 * X[:, 0] + 1,
    }[kind]
    wide = np.column_stack([X, extra])
    model, plain = make().fit(wide, y), make().fit(X, y)
    assert_same(findings(model), findings(plain))
    if make is not cusum:
        assert_allclose(model.predict(wide), plain.predict(X))
        notes = model.summary().to_frame().reset_index()
        assert set(notes.parameter[notes.note == "aliased"]) == {"x4"}


FORMS = {
    "pandas": lambda X: pd.DataFrame(X, columns=list("abc")),
    "pandas without names": pd.DataFrame,
    "shuffled index": lambda X: pd.DataFrame(X, index=np.arange(len(X))[::-1]),
    "nullable": lambda X: pd.DataFrame(X).astype(
        {0: "Int64", 1: "Float64", 2: "boolean"}
    ),
    "arrow": lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda X: pd.DataFrame(X).astype({0: "int8", 1: "float32", 2: bool}),
    "polars": lambda X: pl.DataFrame(X, list("abc")).cast(
        {"a": pl.Int8, "b": pl.Float32, "c": pl.Boolean}
    ),
    "float32": lambda X: X.astype("float32"),
    "objects": lambda X: X.astype(object),
    "lists": lambda X: X.tolist(),
    "fortran": np.asfortranarray,
}


@estimators
@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_same_result(make, data, form):
    (x, z), y = data[0].T, data[1]
    X = np.column_stack([np.round(30 * x), np.round(64 * z) / 64, z > 1])
    given = FORMS[form](X)
    series = {"pandas": pd.Series, "polars": pl.Series, "lists": list}.get(
        form, np.array
    )
    model, plain = make().fit(given, series(y)), make().fit(X, y)
    assert_same(findings(model), findings(plain), 1e-12)
    use = "transform" if make is cusum else "predict"
    result = np.asarray(getattr(model, use)(given), dtype=float)
    assert_allclose(result, getattr(plain, use)(X))


@estimators
@pytest.mark.parametrize("form", [np.array, pd.DataFrame, pl.DataFrame])
def test_y_may_be_one_column(make, data, form):
    X, y = data
    with pytest.warns(DataConversionWarning, match="column-vector"):
        model = make().fit(X, form(y[:, None]))
    assert_same(findings(model), findings(make().fit(X, y)), 1e-12)


@estimators
def test_weights_may_sum_to_one_or_be_zero(make, data):
    X, y = data
    weights = np.random.default_rng(0).lognormal(size=300) * (np.arange(300) % 5 > 0)
    kept = weights > 0
    expected = findings(make().fit(X[kept], y[kept], 1000 * weights[kept]))
    X, y = np.where(kept[:, None], X, 1e9), np.where(kept, y, -1e9)
    assert_same(findings(make().fit(X, y, weights / weights.sum())), expected)


@estimators
@pytest.mark.parametrize("name", ["<b>a</b>", "$ per $"])
def test_names_are_shown_as_typed(make, data, name):
    model = make(threshold_feature=name).fit(
        pd.DataFrame(data[0], columns=[name, "<i>"]), data[1]
    )
    assert name in str(model.summary())
    escaped = name.replace("<", "&lt;").replace(">", "&gt;")
    assert escaped in model.summary()._repr_html_()
    assert "mathjax_ignore" in model.summary()._repr_html_()
    for html in (model.summary()._repr_html_(), model._repr_html_()):
        assert "<b>a" not in html
        assert "<i>" not in html


@regressors
def test_x_may_be_any_column(make, data):
    X, y = data
    model, plain = make(threshold_feature=-1).fit(X[:, ::-1], y), make().fit(X, y)
    assert_array_equal(model.params_, plain.params_)
    assert_array_equal(model.coef_[..., ::-1], plain.coef_)


def test_aliasing_is_judged_on_all_the_rows_of_a_large_sample():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 70_000))
    rare = np.arange(x.size) % 9973 == 1  # Thinning the rows is likely to miss these.
    X, y = np.column_stack([x, z, rare, 2 * z - x]), abs(x) + z + 5 * rare + noise
    assert_allclose(Regressor().fit(X[:, :3], y).coef_, [-1, 1, 5], atol=1)
    assert Regressor().fit(X[:, [0, 1, 3]], y).coef_[-1] == 0
