"""Pictures as they would go into a paper."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from scipy.special import expit

from ctexpectile import BentLineQuantileRegressor, GroupedBentLineRegressor, plot
from ctexpectile.plot import BentLineDisplay
from ctexpectile.plot._inverse import monotone_inverse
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


@pytest.mark.parametrize(
    ("inverse", "end"),
    [(np.square, 0), (np.sqrt, 0), (np.reciprocal, np.inf)],
)
def test_a_band_stops_where_the_transform_does(inverse, end):
    model = Regressor().fit(X, np.maximum(Y - 0.3, 0.01))
    plain = BentLineDisplay.from_estimator(model).bands[0]
    display = BentLineDisplay.from_estimator(model, inverse_func=inverse)
    (band,), (curve,) = display.bands, display.curves
    is_past = plain[:, 0] < 0
    assert 0 < is_past.mean() < 1
    assert ((band[:, 0] <= curve) & (curve <= band[:, 1])).all()
    assert_allclose(band[~is_past], np.sort(inverse(plain[~is_past])))
    reached = band[is_past, 0] if end == 0 else 1 / band[is_past, 1]
    assert_allclose(reached, 0, atol=0.04)


def test_adjusted_proportions_stay_proportions_with_the_curve_as_their_mean():
    rng = np.random.default_rng(0)
    x, z = np.repeat(np.arange(8.0), 500), rng.normal(size=4000)
    y = rng.binomial(5, expit(abs(x - 3) - 3 + 1.5 * z)) / 5
    model = Regressor(family="binomial").fit(np.column_stack([x, z]), y)
    display = BentLineDisplay.from_estimator(model, at={1: -1}, band=None)
    assert 0 <= display.y.min() < display.y.max() <= 1
    means = display.y.reshape(8, 500).mean(axis=1)
    assert_allclose(means, expit(abs(np.arange(8) - 3) - 4.5), rtol=0.2)


@pytest.mark.parametrize("by_pandas", [True, False])
def test_the_curve_lies_on_bars_that_are_numbered_from_zero(by_pandas):
    def bars(labels):
        ax = plt.subplots()[1]
        if by_pandas:
            return pd.Series(Y, labels).plot.bar(ax=ax)
        ax.bar([f"{each} " for each in labels], Y)
        return ax

    for x in (X["year"], X["year"] - 1989, X["year"] - 1990):
        model = Regressor().fit(x.to_frame(), Y)
        (line,) = BentLineDisplay.from_estimator(model, ax=bars(x)).lines_
        assert_allclose(line.get_xdata()[[0, -1]], [0, 20])
    uneven = (X - 1990) ** 2
    model = Regressor().fit(uneven, Y)
    with pytest.raises(ValueError, match=r"ax\.bar\(x, heights\)"):
        BentLineDisplay.from_estimator(model, ax=bars(uneven["year"]))
    ax = plt.subplots()[1]
    ax.bar(uneven["year"], Y)
    assert BentLineDisplay.from_estimator(model, ax=ax).lines_[0].get_xdata()[-1] == 400


def test_points_take_their_curves_colours_only_if_they_differ():
    model = Regressor().fit(X.assign(z=np.sin(np.arange(21))), Y)
    for values, n_colours in (((0, 0), 1), ((0, 1), 2)):
        ax = plt.subplots()[1]
        for z in values:
            BentLineDisplay.from_estimator(model, at={"z": z}, ax=ax, band=None)
        points = [x for x in ax.collections if len(x.get_offsets())]
        assert len({tuple(x.get_facecolor()[0]) for x in points}) == n_colours


def test_a_logarithmic_axis_leaves_out_a_dose_of_zero():
    doses = np.append(0, np.geomspace(0.01, 100, 20))[:, None]
    ax = plt.subplots()[1]
    ax.set_xscale("log")
    (line,) = BentLineDisplay.from_estimator(Regressor().fit(doses, Y), ax=ax).lines_
    first, *rest = line.get_xdata()
    assert np.isnan(first)
    assert rest[0] == 0.01
    assert np.diff(np.log10(rest)).max() < 0.15


def test_a_legend_keeps_the_look_that_it_was_given():
    ax = plt.subplots()[1]
    ax.plot([2000], [1], label="mine")
    ax.legend(loc="lower left", bbox_to_anchor=(1, 0), title="Key", frameon=False)
    legend = draw(BentLineDisplay, ax).ax_.get_legend()
    assert (legend.get_title().get_text(), legend.get_frame_on()) == ("Key", False)
    assert legend.get_window_extent().x0 > ax.bbox.x1


def test_a_journals_size_is_kept_with_a_small_legend():
    with plt.rc_context({"figure.figsize": (3.3, 2.5)}):
        ax = draw(BentLineDisplay, None).ax_
    ax.figure.canvas.draw()
    assert tuple(ax.figure.get_size_inches()) == (3.3, 2.5)
    assert ax.bbox.width > 0.8 * ax.figure.bbox.width
    assert ax.get_legend().get_window_extent().height < ax.bbox.height / 4


def test_lines_stand_out_from_a_dark_background():
    with plt.style.context("dark_background"):
        ax = BentLineDisplay.from_estimator(Multi((0.3, 0.7)).fit(X, Y)).ax_
    assert min(np.mean(to_rgb(line.get_color())) for line in ax.lines) > 0.35


def test_groups_of_one_colour_have_their_own_dashes():
    lines = BentLineDisplay.from_estimator(grouped(3), color="k", band=None).lines_
    assert len({line.get_linestyle() for line in lines}) == 3


def test_panels_have_room_for_long_names_and_unlike_sizes():
    names = [f"Republic of {letter * 14}" for letter in "ABCDEFGHIJK"]
    rows = pd.concat([X.assign(country=name) for name in names])
    model = GroupedBentLineRegressor(by="country")
    model.fit(rows, np.outer(2.0 ** np.arange(11), Y).ravel())
    axes = BentLineDisplay.from_estimator(model, band=None).axes_
    assert axes[0].get_title("left") == "Republic of\n" + "A" * 14
    assert axes[0].get_ylim()[1] < 4


def test_the_remedy_for_a_picture_without_rows_works():
    model = Regressor(keep_data=False).fit(X, Y)
    with pytest.raises(ValueError, match=r"without X and y .* or pass them"):
        BentLineDisplay.from_estimator(model)
    assert_allclose(BentLineDisplay.from_estimator(model, X, Y).y, Y)


def test_rounding_in_an_inverse_is_no_turning_point():
    def in_twelve_digits(y):
        return np.exp(y) * (1 + 1e-12 * np.sin(1e14 * y))

    # A flat segment's values differ only by rounding.
    values = np.append(1 + np.arange(50) * 1e-14, [-3, 3])
    found = monotone_inverse(in_twelve_digits, values, 0.0)(values)
    assert_allclose(found, np.exp(values))
