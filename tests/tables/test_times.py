"""Dates as text, and time zones: no date is silently moved, or taken for a label."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import pytz
from dateutil import tz
from oracles import close

from akrr import AdaptiveKernelRidge

NAIVE = pd.Series(pd.date_range("2021-03-01", periods=200, freq="7h"))
y = np.sin(2 * np.pi * NAIVE.dt.hour.to_numpy() / 24)


def fit(X, y=y):
    return AdaptiveKernelRidge(penalty=np.inf).fit(X.to_frame("t") if isinstance(X, pd.Series) else X, y)


def zoned(zone):
    return NAIVE.dt.tz_localize(zone).to_frame("t")


def as_objects(zone):
    return pd.DataFrame({"t": pd.Series([own.to_pydatetime().replace(tzinfo=zone) for own in NAIVE], dtype=object)})


def in_arrow(zone):
    return pa.table({"t": pa.array(NAIVE - pd.Timedelta("330min")).cast(pa.timestamp("us", zone))})


FIXED = {
    "Python": lambda: zoned(datetime.timezone(datetime.timedelta(hours=-8))),
    "named": lambda: zoned(datetime.timezone(datetime.timedelta(hours=-8), "PST")),
    "pytz": lambda: zoned(pytz.FixedOffset(-480)),
    "pytz objects": lambda: as_objects(pytz.FixedOffset(-480)),
    "dateutil": lambda: zoned(tz.tzoffset(None, -8 * 3600)),
    "Arrow": lambda: in_arrow("+0530"),
}


@pytest.mark.parametrize("table", FIXED.values(), ids=FIXED)
def test_any_fixed_offset_is_a_zone(table):
    model = fit(table())
    close(model.encoder_.transform(table()), fit(NAIVE).encoder_.transform(NAIVE.to_frame("t")))
    for call, rows in (model.predict, NAIVE.to_frame("t")), (fit(NAIVE).predict, table()):
        with pytest.raises(ValueError, match=r"'t' of X had .*time zone.*tz_localize"):
            call(rows)


@pytest.mark.parametrize(
    "table",
    [
        (NAIVE.astype(str) + "+01:00").to_frame("t"),
        (NAIVE.astype(str) + np.resize(["+01:00", "+02:00"], 200)).to_frame("t"),
        as_objects(tz.tzstr("EST5EDT,M3.2.0,M11.1.0")),
    ],
    ids=["one offset", "two offsets", "rules"],
)
def test_local_times_of_unknown_clocks_are_not_taken_for_utc(table):
    for call, rows in (fit(table).predict, NAIVE.to_frame("t")), (fit(NAIVE).predict, table):
        with pytest.raises(ValueError, match="time zone"):
            call(rows)


def test_a_zone_that_the_machine_does_not_know_is_not_taken_for_utc(monkeypatch):
    class Missing(zoneinfo.ZoneInfo):
        def __new__(cls, key):
            raise zoneinfo.ZoneInfoNotFoundError(key)

    table = pa.table({"t": pa.array(NAIVE).cast(pa.timestamp("us", "Asia/Tokyo"))})
    elsewhere = fit(table)
    monkeypatch.setattr("akrr._tables.times.zoneinfo", type("module", (), vars(zoneinfo) | {"ZoneInfo": Missing}))
    with pytest.raises(ValueError, match="time zone"):
        fit(table).predict(NAIVE.to_frame("t"))
    with pytest.raises(ValueError, match=r"Asia/Tokyo.*tzdata"):
        elsewhere.predict(table)


@pytest.mark.parametrize("zone", ["UTC", "Etc/UTC", pytz.utc, tz.tzutc()])
def test_utc_goes_with_no_zone(zone):
    close(fit(zoned(zone)).predict(NAIVE.to_frame("t")), y)


def test_the_last_date_of_the_calendar_is_read_in_any_zone():
    model = fit(NAIVE.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo"))
    days = model.encoder_.transform(pd.DataFrame({"t": pd.to_datetime(["9999-12-31T23:30Z"])}))[0, 0]
    close(days, (datetime.date.max - datetime.date(1970, 1, 1)).days + 24.5 / 24, 1e-6)


@pytest.mark.parametrize("pattern", ["%Y%m%dT%H%M%SZ", "%G-W%V-%uT%H", "%Y-%jT%H:%M", "%Y-%m-%d %H:%M:%S UTC"])
def test_every_form_of_iso_8601_is_read(pattern):
    text = NAIVE.dt.strftime(pattern).to_frame("t")
    close(fit(text).encoder_.transform(text), fit(NAIVE).encoder_.transform(NAIVE.to_frame("t")))


@pytest.mark.parametrize("pattern", ["%b %Y", "%B %Y", "%b-%Y"])
def test_a_months_name_with_its_year_is_a_date(pattern):
    months = pd.Series(pd.date_range("1990-01-01", periods=20, freq="MS").repeat(10))
    text = months.dt.strftime(pattern).to_frame("t")
    close(fit(text).encoder_.transform(text), fit(months).encoder_.transform(months.to_frame("t")))


@pytest.mark.parametrize(
    "pattern",
    [
        *["%Y-%m-%d 10.45", "%Y%m%d 10.45", "%b-%y", "%Y %b", "%m/%Y", "%Y/%m", "%YM%m"],
        *["%YQ{q}", "%Y-Q{q}", "Q{q} %Y", "{q}Q%y", "FY%Y Q{q}", "Week %V %Y"],
    ],
)
def test_other_forms_of_dates_and_of_periods_are_refused(pattern):
    months = pd.date_range("1990-01-01", periods=20, freq="MS").repeat(10)
    cells = pd.Series([month.strftime(pattern.format(q=month.quarter)) for month in months])
    with pytest.raises(ValueError, match=r"'t' of X holds dates.*ISO 8601"):
        fit(cells)


@pytest.mark.parametrize("labels", [["Market 12", "Market 13"], ["Q1", "Q2"], ["Jan", "Feb"], ["Deck 10", "Junior 12"]])
def test_labels_that_only_resemble_periods_are_a_category(labels):
    assert f"t = {labels[0]}" in fit(pd.Series(labels * 100)).encoder_.get_feature_names_out()
