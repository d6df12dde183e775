"""A date means one instant, in whatever container, zone and argument it comes."""

import pickle
import pickletools
import time
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

from ctexpectile._input.table import read_column
from ctexpectile._input.zones import tzinfo_of, zone_of
from ctexpectile.plot import BentLineDisplay
from tests.helpers import cusum, estimators, misfit, regressors, single

OSLO = ZoneInfo("Europe/Oslo")
RULE = "CET-1CEST,M3.5.0,M10.5.0/3"
# The clocks go forward at row 98, and the bend is at row 120.
HOURS = pd.date_range("2021-03-24", periods=200, freq="h", tz=OSLO)
X = pd.DataFrame({"hour": HOURS})
NOISE, Z = np.random.default_rng(0).normal(size=(2, 200))
Y = np.maximum(np.arange(200) - 120, 0) + 0.3 * NOISE

CONTAINERS = {
    "index": lambda dates: dates,
    "pandas": pd.Series,
    "pandas on arrow": lambda dates: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(dates))
    ),
    "polars": pl.Series,
    "arrow": pa.array,
    "chunked": lambda dates: pa.chunked_array([pa.array(dates)]),
    "arrow scalars": lambda dates: list(pa.array(dates)),
    "list": list,
    "text": lambda dates: [each.isoformat() for each in dates],
}
containers = pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
zones = pytest.mark.parametrize("zone", ["Europe/Oslo", "Asia/Tokyo", None])


def shown(dates, zone):
    """Return the instants in another zone, or as Oslo's clock shows them."""
    return dates.tz_convert(zone) if zone else dates.tz_localize(None)


def iso(moments):
    return [each.isoformat() for each in np.ravel(moments)]


@containers
@zones
def test_a_grid_or_a_range_is_the_instants_given(wrap, zone):
    model = single(grid=wrap(shown(HOURS[[60, 120, 150]], zone))).fit(X, Y)
    assert set(iso(model.threshold_)) == {"2021-03-29T01:00:00+02:00"}
    model = single(threshold_range=wrap(shown(HOURS[[60, 150]], zone))).fit(X, Y)
    assert iso(model.threshold_range_) == iso(HOURS[[60, 150]])


@containers
@zones
def test_a_profile_is_at_the_instants_given(wrap, zone):
    expected = single().fit(np.arange(200)[:, None], Y).profile([60, 120])
    found = single().fit(X, Y).profile(wrap(shown(HOURS[[60, 120]], zone)))
    assert_allclose(found, expected, rtol=1e-6)


@regressors
def test_a_table_of_positions_keeps_its_zone(make):
    model, column = make().fit(X, Y), pl.Series(HOURS[[60, 120]])
    expected = model.profile(HOURS[[60, 120]])
    assert_array_equal(model.profile(column.to_frame())[..., 0], expected)
    assert_array_equal(model.profile([column])[..., 0, :], expected)


@containers
@zones
@misfit
def test_a_covariate_is_held_at_the_instant_given(wrap, zone):
    model = single(threshold_feature="x").fit(X.assign(x=Z), Y / 50 + 9 * abs(Z))
    at = {"hour": wrap(shown(HOURS[[120]], zone))}
    caption = BentLineDisplay.from_estimator(model, at=at).caption
    assert caption.endswith("hour = 2021-03-29 01:00:00+02:00")


@containers
def test_zoned_dates_are_refused_for_a_column_without_a_zone(wrap):
    naive = pd.DataFrame({"hour": HOURS.tz_localize(None)})
    with pytest.raises(ValueError, match="grid must hold dates without a time zone"):
        single(grid=wrap(HOURS[[60, 120]])).fit(naive, Y)


@pytest.mark.parametrize("wrap", [pd.Series, pl.Series, pa.array, list])
def test_a_missing_date_in_a_grid_is_refused(wrap):
    with pytest.raises(ValueError, match="grid must"):
        cusum(grid=wrap(HOURS[[60, 120]].insert(0, pd.NaT))).fit(X, Y)


class Nameless(tzinfo):
    """Oslo's clock, as a user's own class."""

    def utcoffset(self, moment):
        return OSLO.utcoffset(moment) or timedelta(hours=1)

    def dst(self, moment):
        return OSLO.dst(moment)

    def fromutc(self, moment):
        return OSLO.fromutc(moment.replace(tzinfo=OSLO)).replace(tzinfo=self)


class KnownByFile(Nameless):
    """Like the zones of dateutil 2."""

    _filename = "/usr/share/zoneinfo/Europe/Oslo"


@pytest.fixture(params=["dateutil", "local", "rule", "file", "own"])
def in_oslo(request, monkeypatch):
    """X, in another implementation of Oslo's zone."""
    if request.param == "dateutil":
        hours = HOURS.tz_convert(tz.gettz("Europe/Oslo"))
        try:
            list(hours)
        except AttributeError:
            pytest.skip("This pandas cannot itself read the zones of this dateutil.")
        yield pd.DataFrame({"hour": hours})
    elif request.param == "local":
        if not hasattr(time, "tzset"):
            pytest.skip("The local zone cannot be set here.")
        with monkeypatch.context() as patch:
            patch.setenv("TZ", RULE)
            time.tzset()
            yield pd.DataFrame({"hour": HOURS.tz_convert(tz.tzlocal())})
        time.tzset()
    else:
        clocks = {"rule": tz.tzstr(RULE), "file": KnownByFile(), "own": Nameless()}
        yield [
            [each.astimezone(clocks[request.param])] for each in HOURS.to_pydatetime()
        ]


@estimators
def test_any_zone_is_followed_across_daylight_saving(make, in_oslo):
    options = {"threshold_range": ("2021-03-26 12:00", datetime(2021, 3, 30, 12))}
    model, named = make(**options).fit(in_oslo, Y), make(**options).fit(X, Y)
    saved = pickle.dumps(model)
    for each in (model, pickle.loads(saved)):
        assert iso(each.threshold_range_) == [
            "2021-03-26T12:00:00+01:00",
            "2021-03-30T12:00:00+02:00",
        ]
        assert iso(each.threshold_) == iso(named.threshold_)
        assert str(each.summary()).count("+02:00") == str(named.summary()).count(
            "+02:00"
        )
    words = [str(word) for _, word, _ in pickletools.genops(saved)]
    assert not [
        w for w in words if w.startswith(("ctexpectile._", "dateutil", "tests"))
    ]


@regressors
def test_a_plot_is_ticked_on_the_zones_clock(make, in_oslo):
    def ticks(X):
        ax = BentLineDisplay.from_estimator(make().fit(X, Y)).ax_
        ax.figure.canvas.draw()
        return [(each.get_position(), each.get_text()) for each in ax.get_xticklabels()]

    assert ticks(in_oslo) == ticks(X)


def test_a_nameless_zone_is_rebuilt_to_the_second():
    rebuilt = tzinfo_of(zone_of(Nameless(), np.array([18_700.0, 18_900.0])))
    for change in (datetime(2021, 3, 28, 1), datetime(2021, 10, 31, 1)):
        for seconds in np.add.outer(1800 * np.arange(-4, 7), [-1, 0]).ravel().tolist():
            moment = change + timedelta(seconds=seconds)
            found, expected = (
                moment.replace(tzinfo=UTC).astimezone(z) for z in (rebuilt, OSLO)
            )
            assert (found.isoformat(), found.fold) == (
                expected.isoformat(),
                expected.fold,
            )
            for each in (moment, moment.replace(fold=1)):
                assert rebuilt.utcoffset(each) == OSLO.utcoffset(each)


TABLES = {
    "pandas": lambda frame: frame,
    "without names": lambda frame: frame.set_axis([0, 1], axis=1),
    "objects": lambda frame: frame.astype(object),
    "array": lambda frame: frame.to_numpy(),
    "arrow": pa.table,
}


@estimators
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("frequency", ["Q-MAR", "h"])
def test_periods_are_the_dates_on_which_they_start(make, table, frequency):
    periods = pd.period_range("1990-01-01", periods=200, freq=frequency)
    starts = periods.to_timestamp()
    given, dates = (
        pd.DataFrame({"x": t, "z": t[Z.argsort()]}) for t in (periods, starts)
    )
    model, plain = make().fit(table(given), Y), make().fit(dates, Y)
    assert_array_equal(model.threshold_, plain.threshold_)
    if make is cusum:
        found = model.transform(table(given))
        found = found.to_pandas() if table is pa.table else found
        assert_array_equal(np.asarray(found)[:, -1], plain.transform(dates).x_hinge)
    else:
        assert_array_equal(model.predict(table(given)), plain.predict(dates))


@estimators
@pytest.mark.parametrize("wrap", [pd.Index, pd.Series, pa.array, list, np.array])
def test_periods_may_be_parameters(make, wrap):
    months = pd.period_range("2000-01", periods=200, freq="M")
    given = pd.DataFrame({"month": months})
    model = make(grid=wrap(months[[60, 120, 150]])).fit(given, Y)
    assert_array_equal(model.threshold_, np.datetime64("2010-01-01"))
    model = make(threshold_range=wrap(months[[60, 132]])).fit(given, Y)
    assert_array_equal(model.threshold_range_, np.array(["2005", "2011"], "M8[us]"))
    if make is not cusum:
        assert_array_equal(
            model.profile(wrap(months[[120]])), model.profile(["2010-01-01"])
        )
    days = read_column(wrap(months[:2]), "time", 2).values
    assert_array_equal(days, [10_957, 10_988])


@estimators
def test_a_missing_period_is_named(make):
    months = pd.period_range("2000-01", periods=199, freq="M").insert(3, pd.NaT)
    with pytest.raises(ValueError, match=r"'month' has missing.*position 3"):
        make().fit(pd.DataFrame({"month": months}), Y)
