"""Pictures and tables as they would go into a paper."""

import csv
import io
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ctexpectile import BentLineQuantileRegressor, GroupedBentLineRegressor, plot
from ctexpectile.plot import BentLineDisplay
from tests.helpers import Multi, Regressor, ThresholdTest, quiet

pytestmark = quiet
X = pd.DataFrame({"year": np.arange(1990, 2011)})
Y = abs(X["year"].to_numpy() - 2001) / 4 + np.random.default_rng(0).normal(0, 0.2, 21)
DISPLAYS = {
    BentLineDisplay: Regressor(),
    plot.ResidualDisplay: Regressor(),
    plot.ProfileDisplay: Regressor(),
    plot.ThresholdTestDisplay: ThresholdTest(n_resamples=50),
    plot.ExpectilePathDisplay: Multi((0.3, 0.7)),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def draw(kind, ax, X=X, **options):
    if kind is plot.ExpectilePathDisplay:
        options["parameters"] = "intercept"
    return kind.from_estimator(DISPLAYS[kind].fit(X, Y), ax=ax, name="ours", **options)


@pytest.mark.parametrize("kind", DISPLAYS)
def test_a_display_composes_with_any_artist_and_leaves_its_mathematics(kind):
    ax = plt.subplots()[1]
    ax.errorbar([2000], [1], [0.1], label=r"$\alpha$")
    ax.bar([2001], [1], label="bar")
    ax.stem([2002], [1], label="stem")
    ax.set_ylabel(r"$\beta$")
    draw(kind, ax, X.rename(columns={"year": "$1 to $2"}))
    assert legend_of(ax)[:4] == ["ours", r"$\alpha$", "bar", "stem"]
    ours, theirs = ax.get_legend().get_texts()[:2]
    assert (ours.get_parse_math(), theirs.get_parse_math()) == (False, True)
    assert ax.get_ylabel() == r"$\beta$"
    assert ax.yaxis.label.get_parse_math()
    assert not ax.xaxis.label.get_parse_math()
    ax = pickle.loads(pickle.dumps(ax))
    assert ax.set_xlabel(r"$\log_{10} x$").get_parse_math()
    assert ax.set_title(r"$\gamma$", loc="left").get_parse_math()
    ax.figure.canvas.draw()


def test_a_label_for_matplotlib_may_hold_mathematics():
    ax = BentLineDisplay.from_estimator(Regressor().fit(X, Y), label=r"$\mu$").ax_
    assert ax.get_legend().get_texts()[0].get_parse_math()


@pytest.mark.parametrize("frequency", ["YE", "QE", "ME", "W", "W-WED", "BME", "MS"])
def test_the_curve_lies_on_the_points_that_pandas_drew(frequency):
    series = pd.Series(Y, pd.date_range("2000-01-01", periods=21, freq=frequency))
    ax = series.plot(ax=plt.subplots()[1])
    theirs = ax.lines[0].get_xydata()[:, 0]
    model = Regressor().fit(pd.DataFrame({"date": series.index}), Y)
    (line,) = BentLineDisplay.from_estimator(model, ax=ax).lines_
    assert_allclose(ax.collections[0].get_offsets()[:, 0], theirs)
    assert_allclose(line.get_xdata()[[0, -1]], theirs[[0, -1]])


@pytest.mark.parametrize("values", [(0, 1), (1, 2), (False, True)])
def test_an_indicator_is_held_at_its_commoner_value(values):
    flag = np.where(np.arange(21) % 5 == 0, *values[::-1])
    model = Regressor().fit(X.assign(flag=flag), Y + flag)
    display = BentLineDisplay.from_estimator(model)
    assert display.caption == f"At flag = {values[0]:d}"
    rows = pd.DataFrame({"year": display.positions, "flag": values[0]})
    assert_allclose(display.curves[0], model.predict(rows))


@pytest.mark.parametrize("function", [np.exp, lambda y: 1 / (y + 5)])
def test_a_transformed_y_is_drawn_on_its_own_scale(function):
    model = Regressor().fit(X, Y)
    plain = BentLineDisplay.from_estimator(model)
    display = BentLineDisplay.from_estimator(model, inverse_func=function)
    assert_allclose(display.y, function(Y))
    assert_allclose(display.lines_[0].get_ydata(), function(plain.curves[0]))
    assert_allclose(display.bands, np.sort(function(plain.bands)))
    with pytest.raises(ValueError, match=r"such as np\.exp"):
        BentLineDisplay.from_estimator(model, inverse_func="exp")


def test_the_axes_hold_the_band():
    display = BentLineDisplay.from_estimator(Regressor(0.9).fit(X[::3], Y[::3]))
    low, high = display.ax_.get_ylim()
    assert display.bands.max() > Y.max() + np.ptp(Y) / 4
    assert low < display.bands.min() < display.bands.max() < high


def test_the_legend_lists_a_band_only_as_it_is_drawn():
    display = BentLineDisplay.from_estimator(Regressor().fit(X, Y))
    display.bands[0, -1, 1] = 1e6
    assert "95% pointwise band, cut off where it flares" in legend_of(
        display.plot().ax_
    )
    display.bands[:] = np.nan
    assert "band" not in " ".join(legend_of(display.plot().ax_))


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (Regressor(), "mean"),
        (Regressor(0.8), "0.8 expectile"),
        (BentLineQuantileRegressor(), "median"),
        (BentLineQuantileRegressor(0.7), "0.7 quantile"),
    ],
)
def test_a_curve_is_named_in_words(model, label):
    model.fit(X, Y)
    assert legend_of(BentLineDisplay.from_estimator(model).ax_)[0] == label
    assert (
        legend_of(plot.ResidualDisplay.from_estimator(model).ax_)[0] == f"local {label}"
    )


@pytest.mark.parametrize("kind", list(DISPLAYS)[:3])
def test_years_are_ticked_at_whole_years(kind):
    assert (draw(kind, None).ax_.get_xticks() % 1 == 0).all()


def test_a_row_of_small_weight_can_be_seen():
    model = Regressor().fit(X, Y, np.geomspace(1e-6, 1, 21))
    assert (
        BentLineDisplay.from_estimator(model).ax_.collections[0].get_sizes().min() >= 5
    )


def test_a_gross_outlier_does_not_flatten_a_median():
    model = BentLineQuantileRegressor().fit(X, Y + 1000 * (X["year"] == 1995))
    ax = BentLineDisplay.from_estimator(model).ax_
    assert ax.get_ylim()[1] < 10
    assert ax.get_title("left") == "Outliers beyond the axes: 1"


def grouped(count):
    rows = pd.concat([X.assign(Diet=k + 1) for k in range(count)])
    return GroupedBentLineRegressor(by="Diet").fit(rows, np.tile(Y, count))


def test_a_groups_legend_names_the_column():
    ax = BentLineDisplay.from_estimator(grouped(2)).ax_
    assert legend_of(ax)[:2] == ["Diet = 1", "Diet = 2"]


def test_many_groups_get_small_panels_or_a_call_that_works():
    model = grouped(11)
    display = BentLineDisplay.from_estimator(model, band=None)
    titles = [ax.get_title("left") for ax in display.axes_]
    assert titles == [f"Diet = {k}" for k in range(1, 12)]
    assert len(display.lines_) == len(display.figure_.axes) == 11
    ax = plt.subplots()[1]
    with pytest.raises(ValueError, match=r"groups=model\.groups_\[:10\]"):
        BentLineDisplay.from_estimator(model, ax=ax, band=None)
    BentLineDisplay.from_estimator(model, ax=ax, band=None, groups=model.groups_[:10])
    axes = plt.subplots(2)[1]
    assert (
        len(BentLineDisplay.from_estimator(model, ax=axes, groups=[3, 5]).panels) == 2
    )


def test_latex_has_the_printed_numbers_and_escapes_names():
    name = r"[a]_b % c & $d$ #{\e}~^"
    summary = Regressor().fit(X.rename(columns={"year": name}), Y).summary()
    source = summary.to_latex()
    lines = source.splitlines()
    assert lines[:2] == [r"\begin{tabular}{lrrrrrl}", r"\toprule"]
    assert lines[4].startswith(
        r"{}[a]\_b \% c \& \$d\$ \#\{\textbackslash{}e\}\textasciitilde{}"
        r"\textasciicircum{}: threshold 1 & "
    )
    assert not re.search(r"(?<!\\)[_%$#]|ThresholdTest|[^ -~\n]", source)
    for line, row in zip(lines[4:-2], summary.tables[0].rows, strict=True):
        cells = re.split(r" (?<!\\)& ", re.sub(r"\\[()]", "", line))
        assert cells[1:5] == row[1:5]


def test_every_summary_converts():
    summaries = [
        Multi((0.3, 0.7)).fit(X, Y).summary(exponentiate=True),
        ThresholdTest(n_resamples=50).fit(X, Y).summary(),
        grouped(2).summary(),
        grouped(2).compare(1, 2),
    ]
    for summary in summaries:
        assert summary.to_latex().count(r"\bottomrule") == len(summary.tables)
        expected = summary.to_frame().reset_index().select_dtypes("number")
        found = pd.read_csv(io.StringIO(summary.to_csv()))
        assert_allclose(found[expected.columns], expected)


def test_a_name_in_a_csv_is_no_formula():
    rows = X.assign(**{"=1+1": np.sin(np.arange(21))})
    table = list(csv.reader(io.StringIO(Regressor().fit(rows, Y).summary().to_csv())))
    assert "'=1+1" in [row[0] for row in table]
    assert min(float(row[1]) for row in table[1:]) < 0


def test_printed_rows_have_one_pattern_and_the_frame_keeps_its_labels():
    summary = Regressor().fit(X, Y).summary()
    names = [row[0] for row in summary.tables[0].rows[:-2]]
    assert all(re.fullmatch(r"year: [a-z ]+ \d", name) for name in names)
    assert {"intercept", "y at threshold 1"} < set(summary.to_frame().index)
