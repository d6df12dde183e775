"""Tables as read_csv and read_excel leave them. Each remedy is followed as given."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ctexpectile import GroupedBentLineRegressor
from tests.helpers import Regressor, estimators

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, 120)
PICK = RNG.integers(6, size=120)
Y = 2 * np.maximum(X - 5, 0) + PICK + RNG.normal(size=120)
NBSP, MINUS = "\N{NO-BREAK SPACE}", "\N{MINUS SIGN}"
LARGE = np.array([950, 1200, 2500, 13000, 26637, 1136000.0])
SMALL = np.array([-3.5, -0.25, 0.5, 1.75, 3.5, 12.25])
FORMS = {
    "thousands": (LARGE, lambda v: f"{v:,.0f}"),
    "thousands and decimals": (LARGE, lambda v: f"{v:,.2f}"),
    "no-break space": (LARGE, lambda v: f"{v:,.0f}".replace(",", NBSP)),
    "apostrophe": (LARGE, lambda v: f"{v:,.0f}".replace(",", "'")),
    "German": (LARGE, lambda v: f"{v:,.0f}".replace(",", ".") + ",00"),
    "dots": (LARGE, lambda v: f"{v:,.0f}".replace(",", ".")),
    "euros": (SMALL, lambda v: f"{v:.2f} €".replace(".", ",")),
    "dollars": (LARGE, lambda v: f"${v:,.0f}"),
    "francs": (LARGE, lambda v: f"CHF {v:,.2f}".replace(",", "'")),
    "minus": (SMALL, lambda v: f"{v}".replace("-", MINUS)),
    "decimal commas": (SMALL, lambda v: f"{v}".replace(".", ",")),
    "percent": (SMALL, lambda v: f"{v}%"),
}


def message_of(column, role):
    """Return the error or warning that a fit gives, with the column in this role."""
    frame, y = pd.DataFrame({"x": X}), Y
    if role == "y":
        y = column
    else:
        frame[role] = column
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((ValueError, UserWarning)) as caught:
            Regressor().fit(frame, y)
    return str(caught.value)


def followed(message, column):
    code = re.search("`(.*?)`", message)[1]
    return eval(code, {"column": column, "pandas": pd})


@pytest.mark.parametrize("role", ["x", "z", "y"])
@pytest.mark.parametrize("name", FORMS)
def test_the_code_in_a_message_gives_the_clean_numbers(name, role):
    values, form = FORMS[name]
    column = pd.Series(map(form, values[PICK]))
    message = message_of(column, role)
    assert_allclose(followed(message, column), values[PICK])
    if options := re.search(r"read the file with (.*?) \(pandas\)", message):
        options = eval(f"dict({options[1].replace(' and ', ', ')})")
        read = pd.read_csv(io.StringIO(column.to_csv(index=False)), **options)
        assert_allclose(read.iloc[:, 0], values[PICK])


def test_one_decimal_comma_among_points_leaves_the_others_alone():
    column = pd.Series([1.5, 2.25, "3,5", 4.75, 6.5] * 24)
    found = followed(message_of(column, "y"), column)
    assert_allclose(found[:5], [1.5, 2.25, 3.5, 4.75, 6.5])


@pytest.mark.parametrize("role", ["x", "z", "y"])
@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["950 €", "1.200 €", "13.000 €"], "if its dots separate thousands"),
        (["6,118", "7,250", "0"], "If they are decimal commas"),
        (["$5", "€6", "€7.5"], "on one scale"),
        (["<0.1", "<0.1", "<0.1", "0.2", "0.35"], "'<0.1' is a limit"),
        (["0.5", "1.5", "2..5", "3.5"], "'2..5' at position 2"),
        (["Jan-60", "Mar-60", "May-61"], "its century"),
        (["20-01-01", "20-02-11", "20-04-29"], "%y-%m-%d"),
        (["26-Sep-20", "unknown", "27-Sep-20"], "Drop those rows"),
    ],
)
def test_text_that_could_be_misread_says_so(labels, words, role):
    assert words in message_of(pd.Series(labels * (120 // len(labels))), role)


def test_commas_that_could_be_either_get_both_remedies():
    column = pd.Series(np.array(["1,136", "26,637"])[PICK % 2])
    assert re.search("If.*thousands=','.*If.*decimal=','", message_of(column, "y"))
    column[3] = "0,125"
    assert "thousands" not in message_of(column, "y")
    column[3] = "125"
    assert "decimal" not in message_of(column, "y")


@pytest.mark.parametrize("role", ["x", "z", "y"])
@pytest.mark.parametrize(
    "form", ["%d-%b-%y", "%b-%y", "%m/%Y", "%Y.%m.%d", "%d%b%Y", "%d/%m/%Y", "%Y-%m-%d"]
)
def test_the_code_in_a_message_gives_the_clean_dates(form, role):
    day = 26 if "%d" in form else 1
    dates = pd.Series([pd.Timestamp(2020, 2 * k + 1, day) for k in PICK])
    column = dates.dt.strftime(form)
    message = message_of(column, role)
    assert "dates as text" in message
    assert (followed(message, column) == dates).all()


@pytest.mark.parametrize("name", ["no-break space", "euros", "apostrophe", "minus"])
def test_a_covariate_that_the_release_fitted_is_only_warned_of(name):
    values, form = FORMS[name]
    frame = pd.DataFrame({"x": X, "z": list(map(form, values[PICK]))})
    with pytest.warns(UserWarning, match="fitted as categories"):
        model = Regressor().fit(frame, Y)
    marked = Regressor(categorical_features=["z"]).fit(frame, Y)
    assert_allclose(model.params_, marked.params_)


@pytest.mark.parametrize(
    "labels",
    [
        ["10 mg", "20 mg", "40 mg"],
        ["2018-19", "2019-20", "2020-21"],
        ["2009-10", "2010-11", "2011-12"],
        ["0", "1", "2", "3+"],
        ["1", "2", "3", ">3"],
        ["<18", "18-30", "31-64", ">64"],
        ["1st", "2nd", "3rd"],
        ["Jan", "Feb", "Mar"],
        ["A1", "B2", "C3"],
    ],
)
def test_real_labels_draw_no_message(labels):
    frame = pd.DataFrame({"x": X, "z": np.array(labels)[PICK % len(labels)]})
    assert len(Regressor().fit(frame, Y).coef_) == len(labels)


@pytest.mark.parametrize("role", ["x", "z", "y"])
@pytest.mark.parametrize("as_text", [True, False], ids=["csv", "excel"])
@pytest.mark.parametrize(
    ("stray", "words"), [("n.d.", "na_values=['n.d.']"), ("<0.1", "is a limit")]
)
@pytest.mark.parametrize("values", [X.round(3), SMALL[PICK]], ids=["many", "few"])
def test_a_stray_value_is_quoted_with_its_row(values, stray, words, as_text, role):
    column = pd.Series(values.astype(str) if as_text else values, dtype=object)
    column[17] = stray
    message = message_of(column, role)
    assert f"but for {stray!r} at position 17" in message
    assert words in message


@pytest.mark.parametrize("role", ["x", "y"])
@pytest.mark.parametrize("values", [X.round(2), LARGE[PICK]], ids=["many", "few"])
def test_a_unit_is_named(values, role):
    column = pd.Series([f"{value} mg" for value in values])
    message = message_of(column, role)
    assert "numbers in 'mg'" in message
    assert_allclose(followed(message, column), values)


@estimators
@pytest.mark.parametrize("container", [list, np.array, pd.Series])
@pytest.mark.parametrize(
    ("label", "words"),
    [("SITE1 ", "differ only in case"), (" ", "blank labels in 1 of 120.*position 5")],
)
def test_clusters_get_the_checks_that_categories_get(make, container, label, words):
    labels = [f"site{k % 20}" for k in range(120)]
    labels[5] = label
    with pytest.warns(UserWarning, match=f"clusters.*{words}"):
        make().fit(X[:, None], Y, clusters=container(labels))


@pytest.mark.parametrize("name", ["y", "sample_weight", "clusters", "time"])
@pytest.mark.parametrize("model", [Regressor(), GroupedBentLineRegressor()])
def test_rows_that_were_dropped_apart_are_warned_of(model, name):
    values = {"y": Y, "sample_weight": 1 + X, "clusters": np.arange(120) % 20}
    whole = pd.DataFrame(values | {"time": np.arange(120), "x": X})
    scope = {"X": whole[["x"]].drop(3), name: whole[name].drop(5)}

    def fit():
        arguments = {"y": whole.y.loc[scope["X"].index]} | scope
        return model.fit(**{k: v for k, v in arguments.items() if k[0] != "_"})

    with pytest.warns(UserWarning, match=f"index of {name} differs") as caught:
        fit()
    if name != "y":
        assert "one data frame" in str(caught[0].message)
        return
    exec(re.search("`(.*?)`", str(caught[0].message))[1], scope)
    assert scope[name].index.equals(whole.drop([3, 5]).index)
    assert scope["X"].index.equals(scope[name].index)
    fit()


def test_a_fresh_default_index_draws_no_warning():
    frame = pd.DataFrame({"x": X}, index=np.arange(120) * 2)
    expected = Regressor().fit(X[:, None], Y).params_
    assert_allclose(Regressor().fit(frame, pd.Series(Y)).params_, expected)
    y = pd.Series(Y, index=frame.index)
    assert_allclose(Regressor().fit(frame.reset_index(drop=True), y).params_, expected)


@pytest.mark.skipif(not hasattr(pd, "ArrowDtype"), reason="This pandas is too old.")
def test_categories_from_parquet_with_arrow_types_work():
    kinds = pd.Categorical(np.array(["c", "a", "b"])[PICK % 3], ["c", "a", "b"])
    site = pd.Categorical([f"s{k % 20}" for k in range(120)])
    frame = pd.DataFrame({"x": X, "kind": kinds, "site": site})
    read = pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    for model in (Regressor(), GroupedBentLineRegressor(by="kind")):
        expected, found = (
            model.fit(x[["x", "kind"]], Y).predict(x[["x", "kind"]])
            for x in (frame, read)
        )
        assert_allclose(found, expected)
    expected, found = (
        Regressor().fit(x[["x", "kind"]], Y, clusters=x.site) for x in (frame, read)
    )
    assert found.param_names_ == expected.param_names_
    assert_allclose(found.standard_errors(), expected.standard_errors())
