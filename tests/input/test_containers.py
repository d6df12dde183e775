"""A container works, or its error gives a remedy that works as it is written."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from ctexpectile.metrics import mean_expectile_loss
from tests.helpers import assert_same, cusum, estimators, findings, regressors

x = np.arange(200)
Y = 10 * np.maximum(x - 120, 0) + np.random.default_rng(0).integers(30, size=200)


def use(model, X):
    return model.transform(X) if hasattr(model, "transform") else model.predict(X)


def remedies(call, **names):
    """Return the values of the expressions that the error says to pass."""
    with pytest.raises(ValueError, match="ass `") as caught:
        call()
    names |= {"pandas": pd, "pyarrow": pa}
    return [eval(code, names) for code in re.findall("`(.*?)`", str(caught.value))]


@estimators
@pytest.mark.parametrize(
    "X",
    [
        pd.Series(x),
        pd.Series(x, name="x"),
        pd.Index(x),
        pl.Series(x),
        pl.Series("x", x, pl.Int128),
        pl.LazyFrame({"x": x}),
        pa.array(x),
        pa.chunked_array([x]),
        {"x": x},
        np.rec.fromarrays([x]),
    ],
    ids=lambda X: type(X).__name__,
)
def test_what_is_not_a_table_has_a_remedy(make, X):
    table = remedies(lambda: make().fit(X, Y), X=X)[0]
    model = make().fit(table, Y)
    assert_same(findings(model), findings(make().fit(x[:, None], Y)), 1e-12)
    assert len(use(model, remedies(lambda: use(model, X), X=X)[0])) == 200


@regressors
def test_one_row_as_a_series_has_a_remedy(make):
    X = pd.DataFrame({"x": x, "z": x % 7})
    model, row = make().fit(X, Y), X.iloc[5]
    table = remedies(lambda: model.predict(row), X=row)[1]
    assert model.predict(table) == pytest.approx(model.predict(X)[5])


@estimators
@pytest.mark.parametrize("name", ["y", "sample_weight", "clusters", "grid"])
def test_a_lazy_column_has_a_remedy(make, name):
    values = {"y": Y, "sample_weight": 1 + x % 3, "clusters": x % 40, "grid": x}[name]

    def fit(given):
        if name == "grid":
            return make(grid=given).fit(x[:, None], Y)
        return make().fit(x[:, None], **{"y": Y, name: given})

    lazy = pl.LazyFrame({"a": values})
    (column,) = remedies(lambda: fit(lazy), **{name: lazy})
    assert_same(findings(fit(column)), findings(fit(values)), 1e-12)


@estimators
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "nest", [list, np.array, lambda pair: dict(zip("uv", pair, strict=True))]
)
def test_a_nested_column_is_named(make, table, nest):
    parts = {"u": x % 3, "v": x % 7}
    nested = [nest(pair) for pair in zip(*parts.values(), strict=True)]
    with pytest.raises(
        (ValueError, TypeError), match=r"'b' is nested.*a column of its own"
    ):
        make().fit(table({"x": x, "b": nested}), Y)
    make().fit(table({"x": x, **parts}), Y)


@estimators
@pytest.mark.parametrize("wrap", [pa.array, lambda values: pa.chunked_array([values])])
def test_parameters_may_be_arrow_arrays(make, wrap):
    for name, values in (("grid", [100, 120.5, 140]), ("threshold_range", [50, None])):
        model, plain = (
            make(**{name: v}).fit(x[:, None], Y) for v in (wrap(values), values)
        )
        assert_same(findings(model), findings(plain), 1e-12)
        assert model.threshold_range_ == plain.threshold_range_


@estimators
def test_every_argument_may_hold_128_bit_integers(make):
    def fit(column):
        X = pl.DataFrame({"x": column(x), "z": column(x % 7 - 3)})
        model = make(grid=column(x)).fit(
            X, column(Y), column(1 + x % 3), column(x % 40)
        )
        if make is not cusum:
            assert model.score(X, column(Y), column(x)) > 0.9
            assert np.isfinite(model.profile(column(x[99:101]))).all()
        assert len(use(model, X)) == 200
        assert mean_expectile_loss(column(x), column(x + 2)) == pytest.approx(2)
        return findings(model)

    assert_same(
        fit(lambda values: pl.Series(values).cast(pl.Int128)), fit(pl.Series), 1e-12
    )


@estimators
def test_integers_may_need_all_128_bits(make):
    def wide(values, unit=1, origin=0):
        return pl.Series([origin + unit * v for v in values.tolist()], dtype=pl.Int128)

    model = make().fit(wide(x, 2**100).to_frame(), Y, clusters=wide(x % 40, 1, 2**100))
    plain = make().fit(x[:, None] * 2.0**100, Y, clusters=x % 40)
    assert_array_equal(model.threshold_, plain.threshold_)
    assert_same(findings(model), findings(plain), 1e-12)
    for origin in (2**64, 2**100):
        with pytest.raises(ValueError, match="Subtract its first value"):
            make().fit(pl.DataFrame({"x": x, "z": wide(x % 7, 1, origin)}), Y)
