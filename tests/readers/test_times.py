"""The times of a common path are read as the user meant them, or refused."""

import io
import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray

import stefan_gpu as sg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(labels, title="Date"):
    """Return a file with the labels, which bars separate, beside the values 1, 2, 3, ..."""
    rows = [f'"{label}",{row}' for row, label in enumerate(labels.split("|"), start=1)]
    return " / ".join([f"{title},Rate", *rows])


def assert_dated(path, dates):
    """Check that the values 1, 2, 3, ... lie at the ISO dates, which spaces separate."""
    index = pd.to_datetime(dates.split(), format="ISO8601", utc=True)
    assert path.index.is_monotonic_increasing
    assert path.to_dict() == {time: row for row, time in enumerate(index, start=1)}


def on_grid(common, steps):
    return sg.donsker(sg.Problem(0, 99, 1, common=common), steps).common


@pytest.mark.parametrize(
    ("labels", "dates"),
    [
        ("12/31/67|12/31/68|12/31/69|12/31/70", "1967-12-31 1968-12-31 1969-12-31 1970-12-31"),
        ("31.12.69|31.12.68", "1969-12-31 1968-12-31"),
        ("19 Mar 20|29 Feb 00|20 Jan 75|05 Nov 39", "2020-03-19 2000-02-29 1975-01-20 1939-11-05"),
        ("13/01/70|13/01/67|13/01/72|13/01/68", "1970-01-13 1967-01-13 1972-01-13 1968-01-13"),
        ("13/01/70|13/01/75|13/01/26", "1970-01-13 1975-01-13 2026-01-13"),
        ("Nov-68|Dec-68|Mar-69", "1968-11-01 1968-12-01 1969-03-01"),
        ("2020Jan|2020Feb|2020Sep|2020Dec", "2020-01-01 2020-02-01 2020-09-01 2020-12-01"),
        ("2019 NOV|2019 DEC|2020 MAR", "2019-11-01 2019-12-01 2020-03-01"),
        ("201911|201912|202001", "2019-11-01 2019-12-01 2020-01-01"),
        ("201912.0|202001.0", "2019-12-01 2020-01-01"),
        ("20191231.0|20200102.0", "2019-12-31 2020-01-02"),
        ("2019.09|2019.1|2019.11", "2019-09-01 2019-10-01 2019-11-01"),
        ("12.2019|01.2020|10.2020", "2019-12-01 2020-01-01 2020-10-01"),
        ("2019M12|2020m1|2020-M10", "2019-12-01 2020-01-01 2020-10-01"),
        ("3Q19|4Q19|3Q20", "2019-07-01 2019-10-01 2020-07-01"),
        ("2019-Q4|Q2 2020|2020q3", "2019-10-01 2020-04-01 2020-07-01"),
        ("2019-S2|2020-H1", "2019-07-01 2020-01-01"),
        ("2020-W01|2020-W02|2020-W53", "2019-12-30 2020-01-06 2020-12-28"),
        ("2020-01-06/2020-01-12|2020-01-20/2020-01-26", "2020-01-06 2020-01-20"),
        ("Mon 02/03/2020|Tue 03/03/2020|Fri 13/03/2020", "2020-03-02 2020-03-03 2020-03-13"),
        ("Mon 03/02/2020|Wed 03/04/2020", "2020-03-02 2020-03-04"),
        ("Monday, March 2nd, 2020|Sept. 3, 2020|04Oct2020", "2020-03-02 2020-09-03 2020-10-04"),
        ("2020.03.02|2020.03.13", "2020-03-02 2020-03-13"),
        ("2020-03-06 16:00 EST|2020-03-09 16:00 EDT", "2020-03-06T21:00 2020-03-09T20:00"),
        ("3/13/2020|3/13/2020 4:30 PM", "2020-03-13T00:00 2020-03-13T16:30"),
        ("16:00 Oct 3 2020|Sun Oct 4 09:00:00 +0200 2020", "2020-10-03T16:00 2020-10-04T07:00"),
        ("202003022330|202003030015", "2020-03-02T23:30 2020-03-03T00:15"),
    ],
)
@pytest.mark.parametrize("title", ["Date", ""])
def test_spellings_of_dates(read_path, labels, dates, title):
    assert_dated(read_path(table(labels, title)), dates)


@pytest.mark.parametrize("spelling", ["%b-%y", "%d/%m/%y", "%d %b %y"])
def test_decades_of_months_with_two_digit_years(read_path, spelling):
    months = pd.date_range("2001-01-01", "2024-12-01", freq="MS", tz="UTC")
    dates = months + pd.Timedelta(days=14 if "%d" in spelling else 0)
    assert read_path(table("|".join(dates.strftime(spelling)))).index.equals(dates)


@pytest.mark.parametrize(
    ("labels", "hours"),
    [
        ("0 days|1 days|4 days", [0, 24, 96]),
        ("0:00|12:30|36:00", [0, 12.5, 36]),
        ("11:30 AM|1:00 PM", [11.5, 13]),
        ("0 days 00:00:00|1 days 01:30:00", [0, 25.5]),
    ],
)
def test_durations(read_path, labels, hours):
    assert (read_path(table(labels, "")).index / pd.Timedelta(hours=1)).tolist() == hours


@pytest.mark.parametrize(
    ("labels", "date_format", "dates"),
    [
        ("20/03/30|20/03/31|20/04/01", "%y/%m/%d", "2020-03-30 2020-03-31 2020-04-01"),
        ("681230|681231|690106", "%y%m%d", "1968-12-30 1968-12-31 1969-01-06"),
        ("31012020|1022020|11022020", "%d%m%Y", "2020-01-31 2020-02-01 2020-02-11"),
        ("2019364|2019365|2020002", "%Y%j", "2019-12-30 2019-12-31 2020-01-02"),
        ("201951|201952|202001", "%G%V", "2019-12-16 2019-12-23 2019-12-30"),
        ("201951|201952|202001", "%Y%W", "2019-12-23 2019-12-30 2020-01-06"),
        ("0930|0959|1000", "%H%M", "1900-01-01T09:30 1900-01-01T09:59 1900-01-01T10:00"),
        ("2019.9|2019.10|2020.1", "%Y.%m", "2019-09-01 2019-10-01 2020-01-01"),
        ("2019-4|2020-1", "%Y-%m", "2019-04-01 2020-01-01"),
        ("Jan 20|Feb 20|Jan 21", "%b %y", "2020-01-01 2020-02-01 2021-01-01"),
        ("30-Jan|02-Feb", "%d-%b", "1900-01-30 1900-02-02"),
        ("day 5 of 2020|day 9 of 2020", "day %j of %Y", "2020-01-05 2020-01-09"),
    ],
)
@pytest.mark.parametrize("title", ["Date", "Stichtag"])
def test_other_spellings_need_a_format(read_path, labels, date_format, dates, title):
    with pytest.raises(sg.FileError, match="date_format="):
        read_path(table(labels, title), stretch=True)
    assert_dated(read_path(table(labels, title), date_format=date_format), dates)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table("Jan|Feb|Dec", "month"), {}, "line 2.*time=False"),
        (table("early|late|later", "period"), {}, "line 2.*time=False"),
        (table("Mär 2020|Mai 2020|Okt 2020", "Monat"), {}, "line 2.*time=False"),
        (table("2018/19|2019/20|2022/23", ""), {}, "line 2.*time=False"),
        (table("2019.3|2019.4|2020.1", "Quarter"), {}, "number or a date.*time=False"),
        (table("0|1|2|8", ""), {}, "time=1.*time=False"),
        (table("0|1|2|8", "n"), {}, "time=1.*time=False"),
        (table("Nov|Dec|May", "when"), {}, "line 2.*time=False"),
        (",a,b / 2018,1,1 / 2019,2,3 / 2022,4,2", {}, "choose the path"),
        ("Year,Month,Rate / 2018,Jan,1 / 2019,Jul,2", {}, "'Year', 'Month'"),
        (table("2020-01-01||2020-01-03"), {}, "line 3.*missing='skip'"),
        ("Date,Rate / 2020-01-02,1 / ########,2 / 2020-01-06,4", {}, "line 3.*'########'"),
        ("Date,Rate / ########,1 / 2020-01-03,2 / 2020-01-06,4", {}, "line 2.*'########'"),
        (table("22:00|23:00|00:00|01:00"), {}, "next day"),
        (table("11:00 PM|12:00 AM|2:00 AM"), {}, "next day"),
        (table("01/15/10|01/15/24|01/15/70|01/15/99"), {}, "centuries"),
        (table("201903|201904|202001", "Quarter"), {}, "quarter or a month"),
        (table("2019-01|2019-02|2019-05", "Week"), {}, "week or a month"),
        (table("Dec-30|Dec-31|Jan-02"), {}, "day or a year"),
        (table("FY19|FY20|FY24", "FY"), {}, "line 2.*time=False"),
        (table("01/13/2020|01/14/2020"), {"dayfirst": True}, "change dayfirst"),
        ("P,Close,Close,Vol / T,A,B,A / 2020-01-02,1,2,3 / 2020-01-03,1,2,3", {}, r"2 \(A Close"),
        (table("13/01/2020|01/14/2020"), {}, "line 3: a date is needed"),
        (table("2020-01-01|today"), {}, "line 3: a date is needed"),
        (table("13/01/68|13/01/20|13/01/69|13/01/99"), {}, "centuries"),
        (table("2020-03-02 16:00 AEST|2020-11-02 16:00 AEDT"), {}, "time zone changes"),
        (table("30-Dec|31-Dec|02-Jan"), {"date_format": "%d-%b"}, "no year"),
        (table("01.02.2020|2020-02-02"), {"date_format": "%d.%m.%Y"}, "line 3.*'%d.%m.%Y'"),
        ("Rate / 1 / 2", {"date_format": "%Y"}, "no times were found"),
        ("Date,Rate / start,1 / 2020-01-02,2 / 2020-01-03,3", {}, "line 2.*'start'"),
        ("Date,Rate / 2020-01-01,high / 2020-01-02,2 / 2020-01-03,3", {}, "line 2.*'high'"),
        ("Year,Month,Rate / 2019,12,1 / 2020,1,2", {"column": "Rate"}, "'Year', 'Month'"),
        ("Date,Due,v / 2020-01-01,2021-01-01,1 / 2020-01-02,2021-03-01,2", {}, "'Date', 'Due'"),
    ],
)
def test_doubtful_times_are_refused(read_path, content, options, cause):
    with pytest.raises(sg.FileError, match=cause):
        read_path(content, **options)


@pytest.mark.parametrize("date_format", ["YYYY-MM-DD", "%Q", "%d%d", 5, "%Y-%M-%d", "%H:%M %p"])
def test_a_format_that_is_no_pattern(read_path, date_format):
    with pytest.raises(sg.ParameterError, match="date_format must be a strptime pattern"):
        read_path(table("2020-01-01|2020-01-02"), date_format=date_format)


@pytest.mark.parametrize(
    ("labels", "title"),
    [
        ("Nov|Dec|Jan", "month"),
        ("Q3|Q4|Q1", "quarter"),
        ("week 9|week 10|week 11", "week"),
        ("2018/19|2019/20|2020/21", "period"),
        ("5|6|7", ""),
        ("2|1|0", ""),
        ("2020|2021|2022", ""),
        ("17|4|99", "id"),
        ("calm|storm|calm", "regime"),
    ],
)
def test_labels_that_mean_an_even_grid(read_path, labels, title):
    assert read_path(table(labels, title)).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "times", [[2019.0, 2019.25, 2020.5], [2019.1, 2019.2, 2019.4], [43831, 43832, 43840]]
)
def test_numbers_that_only_resemble_dates(read_path, times):
    assert read_path(table("|".join(map(str, times)))).index.tolist() == times


@pytest.mark.parametrize("index", [[2022, 2021, 2018], [2022, 2021, 2020], [0, 1, 0.25]])
def test_a_saved_series_keeps_its_times(read_path, index):
    series = pd.Series([8.0, 4, 2], index, name="Rate")
    series.to_excel(workbook := io.BytesIO())
    for content in (series.to_csv(), series.to_frame().to_parquet(), workbook.getvalue()):
        assert read_path(content).to_dict() == series.to_dict()
    assert read_path(series.to_frame().to_parquet(), column="Rate").to_dict() == series.to_dict()


def test_months_that_a_workbook_holds_as_numbers(read_path):
    frame = pd.DataFrame({"Date": [1871.09, 1871.1, 1872.01], "P": [1, 2, 3]})
    frame.to_excel(workbook := io.BytesIO(), index=False)
    assert_dated(read_path(workbook.getvalue()), "1871-09-01 1871-10-01 1872-01-01")


DAYS = "2020-01-02,1 / 2020-01-03,2 / 2020-01-20,3"
DOWNLOADS = {
    "yfinance": (
        "Price,Close,Volume / Ticker,AAA,AAA / Date,, / "
        "2020-01-02,1,50 / 2020-01-03,2,70 / 2020-01-20,3,60",
        {"column": "Close"},
    ),
    "yfinance with one column": (f"Price,Close / Ticker,AAA / Date, / {DAYS}", {}),
    "yfinance with two tickers": (
        "Price,Close,Close / Ticker,AAA,BBB / Date,, / "
        "2020-01-02,7,1 / 2020-01-03,5,2 / 2020-01-20,6,3",
        {"column": "BBB"},
    ),
    "H.15": (
        '"Series Description","Yield at 10-year maturity, on investment basis" / '
        '"Unit:","Percent:_Per_Year" / "Multiplier:","1" / "Currency:","NA" / '
        f'"Unique Identifier: ","H15/H15/Y10_N.B" / "Time Period","Y10_N.B" / {DAYS}',
        {},
    ),
    "Bundesbank": (
        '"";BBK01.ST0304;BBK01.ST0304_FLAGS / "";Tagesgeld, 1 Monat; / Einheit;% p.a.; / '
        "Dimension;Eins; / Dezimalstellen;2; / Stand vom;21.01.2020 10:15:03 Uhr; / "
        "2020-01-02;1,00; / 2020-01-03;2,00;vorläufig / 2020-01-20;3,00;",
        {},
    ),
    "metadata that end in a number": (f",ST0304 / unit,Percent / Decimals,2 / {DAYS}", {}),
    "ECB": (
        '"DATE","TIME PERIOD","Rate (FM.B.U2.EUR)" / "2020-01-02","02 Jan 2020","1" / '
        '"2020-01-03","03 Jan 2020","2" / "2020-01-20","20 Jan 2020","3"',
        {},
    ),
    "Bank of England": ("Date Changed,Rate / 20 Jan 20,3 / 03 Jan 20,2 / 02 Jan 20,1", {}),
    "R": ('"","Date","x" / "3",2020-01-02,1 / "4",2020-01-03,2 / "9",2020-01-20,3', {}),
    "dates beside their weeks": (
        "Date,Week,v / 2020-01-02,2020-W01,1 / 2020-01-03,2020-W01,2 / 2020-01-20,2020-W04,3",
        {},
    ),
    "names that are numbers": (f"when,2024 / {DAYS}", {"column": 2024}),
    "a Series without a name": (f",0 / {DAYS}", {}),
    "no header": ("02 JAN 20,1 / 03 JAN 20,2 / 20 JAN 20,3", {}),
    "dates last": ("Rate,when / 1,20200102 / 2,20200103 / 3,20200120", {}),
    "metadata with the dates last": (
        "Close,Price / 7203,Ticker / ,Date / 1,2020-01-02 / 2,2020-01-03 / 3,2020-01-20",
        {},
    ),
    "SDMX": (
        "TIME_PERIOD,v,TIME_FORMAT / 2020-01-02,1,P1D / 2020-01-03,2,P1D / 2020-01-20,3,P1D",
        {},
    ),
    "a title that is a date": (f"2020-03-05, / Date,Rate / {DAYS}", {}),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_downloads(read_path, source):
    content, options = DOWNLOADS[source]
    assert_dated(read_path(content, **options), "2020-01-02 2020-01-03 2020-01-20")


def test_metadata_do_not_hide_a_column(read_path):
    with pytest.raises(sg.FileError, match="columns 'Close', 'Volume': choose"):
        read_path(DOWNLOADS["yfinance"][0])


def test_the_ends_of_months_beside_their_names(read_path):
    rows = "2020-01-31,2020Jan,1 / 2020-02-29,2020Feb,2 / 2020-03-31,2020Mar,3"
    assert_dated(read_path(f"DATE,TIME PERIOD,Rate / {rows}"), "2020-01-31 2020-02-29 2020-03-31")


@pytest.mark.parametrize(
    ("label", "options"), [("2020-01-0{},", {}), ("201{},", {"stretch": True}), ("", {})]
)
@pytest.mark.parametrize(
    ("values", "expected"), [("0 1 3 NA NA", [0, 1, 3, 3, 3]), ("NA 0 1 NA 3", [0, 0, 1, 2, 3])]
)
def test_a_missing_end_moves_no_other_row(read_path, label, options, values, expected):
    rows = [label.format(row) + value for row, value in enumerate(values.split(), start=1)]
    content = " / ".join(["time,c" if label else "c", *rows])
    with pytest.warns(UserWarning, match="left out 2 rows.*flat"):
        path = read_path(content, missing="skip", **options)
    assert on_grid(path, 4) == pytest.approx(expected)


def test_a_footnote_is_no_end_of_the_path(read_path):
    with pytest.warns(UserWarning, match="left out 2 rows .* missing value$"):
        path = read_path(f"Date,Rate / {DAYS} / As of 2020-03-05, / ,Final", missing="skip")
    assert_dated(path, "2020-01-02 2020-01-03 2020-01-20")


def test_the_command_takes_a_format(cli, tmp_path):
    (tmp_path / "c.csv").write_text("Date,c\n200131,0\n200201,-0.1\n200204,0\n")
    _, out, _ = cli("donsker --steps 48 --json --common-file c.csv --common-date-format %y%m%d")
    (tmp_path / "c.csv").write_text("t,c\n0,0\n0.005,-0.1\n0.02,0\n")
    _, expected, _ = cli("donsker --steps 48 --json --common-file c.csv")
    assert json.loads(out)["final_loss"] == pytest.approx(json.loads(expected)["final_loss"])
    assert "add --common-file" in cli("donsker --common-date-format %Y")[2]


DATES = pd.to_datetime(["2020-01-31", "2020-02-01", "2020-02-04"])
VALUES, ON_GRID = [0, -3, 0.0], [0, -3, -2, -1, 0]


@pytest.mark.parametrize(
    "index",
    [
        DATES.astype("timestamp[ns][pyarrow]"),
        pd.Index(DATES.tz_localize("UTC"), dtype="timestamp[s, tz=UTC][pyarrow]"),
        pd.Index(DATES.date, dtype="date32[pyarrow]"),
        pd.Index(DATES - DATES[0], dtype="duration[ns][pyarrow]"),
        pd.Index(DATES.astype(str), dtype="string[pyarrow]"),
        pd.CategoricalIndex(DATES),
        pd.Index([20200131, 20200201, 20200204]),
        pd.Index([20200131.0, 20200201, 20200204]),
        pd.MultiIndex.from_arrays([DATES]),
    ],
)
def test_other_indexes_of_dates(index):
    assert on_grid(pd.Series(VALUES, index), 4) == pytest.approx(ON_GRID)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_an_index_of_text_with_a_gap(gap):
    with pytest.raises(sg.ParameterError, match="without a date"):
        on_grid(pd.Series(VALUES, ["2020-01-31", gap, "2020-02-04"]), 4)


def test_nanoseconds_that_span_three_centuries():
    days = [date(1694, 10, 1), date(1900, 1, 1), date(2020, 3, 19)]
    share = (days[1] - days[0]) / (days[2] - days[0])
    series = pd.Series(VALUES, pd.to_datetime(days).as_unit("ns"))
    expected = np.interp(np.linspace(0, 1, 101), [0, share, 1], VALUES)
    assert on_grid(series, 100) == pytest.approx(expected)


def test_a_data_array_keeps_its_coordinate():
    beside = {"time": ("row", DATES), "id": 7}
    for coordinates in ({"row": DATES}, {"row": [0, 0.25, 1]}, beside, beside | {"row": [0, 1, 2]}):
        assert on_grid(xarray.DataArray(VALUES, coordinates, "row"), 4) == pytest.approx(ON_GRID)
    assert on_grid(xarray.DataArray(VALUES, dims="time"), 2) == pytest.approx(VALUES)
