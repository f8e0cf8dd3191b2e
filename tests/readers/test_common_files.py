"""Common paths as users have them: dated, out of order, with gaps and other columns."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import stefan_gpu as sg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATES = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-21"])
FALL = pd.Series([0, -1, -1, 0.0], DATES, name="c")
EXPECTED = np.interp(np.arange(21), [0, 1, 2, 20], FALL)


def on_grid(common, steps=20, horizon=1.0):
    return sg.donsker(sg.Problem(0, 99, horizon, common=common), steps).common


@pytest.fixture
def read(tmp_path):
    def read(content, steps=20, **options):
        data = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        (tmp_path / "c.csv").write_bytes(data)
        return on_grid(sg.read_common(tmp_path / "c.csv", **options), steps)

    return read


@pytest.mark.parametrize(
    "series",
    [
        FALL,
        FALL[::-1],
        FALL.to_frame(),
        FALL.tz_localize("Asia/Tokyo"),
        FALL.to_period("D"),
        FALL.set_axis(DATES.date),
        FALL.set_axis(DATES.astype(str)),
        FALL.set_axis(DATES - DATES[0]),
        FALL.set_axis([0, 0.05, 0.1, 1]).iloc[[2, 0, 3, 1]],
        pd.Series([0, -1, -1, 1.0], [0, 0.05, 0.1, 1.9]),
        pd.Series(EXPECTED),
        pd.Series(EXPECTED, range(1, 22)),
        EXPECTED[:, None],
    ],
)
def test_a_series_has_its_times(series):
    assert on_grid(series) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (FALL.set_axis([0, 0.1, 0.2, 0.9]), "must reach from 0 to the horizon 1, got 0 to 0.9"),
        (FALL.set_axis([2018, 2019, 2020, 2021]), "stretch"),
        (FALL.set_axis([0, 0.5, 0.5, 1]), "two values for the time 0.5"),
        (FALL.set_axis(["01/02/2020", "02/02/2020", "03/02/2020", "04/02/2020"]), "dayfirst"),
        (FALL + 1, "start at C_0 = 0"),
    ],
)
def test_a_series_that_is_no_path(series, cause):
    with pytest.raises(sg.ParameterError, match=cause):
        on_grid(series)


def test_a_timed_path_is_saved_with_its_times_and_repeats(tmp_path):
    problem = sg.Problem(0, 1.2, 1, common=FALL)
    study = sg.replicate(problem, 2, 500, 7, monitoring="continuous", folder=tmp_path / "kept")
    study.save(tmp_path / "study.npz")
    for name in ("kept", "study.npz"):
        loaded = sg.load(tmp_path / name)
        assert loaded.problem == problem and on_grid(loaded.problem.common) == pytest.approx(
            EXPECTED
        )
        again = sg.replicate(loaded.problem, 2, **loaded.options, folder=tmp_path / "kept")
        assert np.array_equal(again.absorbed, sg.replicate(problem, 2, **study.options).absorbed)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%Y%m%d",
        "%d-%b-%y",
        "%d %B %Y",
        "%b %d, %Y",
        "%Y-%m-%d %H:%M",
    ],
)
@pytest.mark.parametrize("title", ["Date", None])
def test_dates_in_their_usual_spellings(read, spelling, title):
    newest_first = FALL.rename_axis(title)[::-1]
    assert read(newest_first.to_csv(date_format=spelling)) == pytest.approx(EXPECTED)


def test_workbooks_parquet_and_printouts(read, tmp_path):
    FALL.to_excel(tmp_path / "c.xlsx")
    for content in ((tmp_path / "c.xlsx").read_bytes(), FALL.to_frame().to_parquet(), str(FALL)):
        assert read(content) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t,c / 0,0 / 0.25,-1 / 1,0", {}, [0, -1, -2 / 3, -1 / 3, 0]),
        ("c,t / 0,0 / -1,0.5 / 0,1", {}, [0, -1, 0]),
        ("0 0 / 0.3333 -1 / 0.6667 -2 / 1 0", {}, [0, -1, -2, 0]),
        ("t,a,b / 0,0,0 / 1,-2,-3", {"column": "b"}, [0, -3]),
        ("a,b / 0,0 / -2,-3", {"column": "b"}, [0, -3]),
        ("a,b / 0,0 / 2,-3", {"column": "b", "time": False}, [0, -3]),
        (",c / 0,0 / 1,-1 / 2,0", {}, [0, -1, 0]),
        ("month,c / Jan,0 / Feb,-1 / Mar,0", {}, [0, -1, 0]),
        ("c / 0 / -1,250", {"decimal": ","}, [0, -1.25]),
        (
            "Date,Price / 2020-01-03,97 / 2020-01-02,99 / 2020-01-01,100",
            {"changes": "plain"},
            [0, -1, -3],
        ),
        ("Price / 100 / 50", {"changes": "log", "scale": 2}, [0, -2 * np.log(2)]),
        ("year,c / 2018,0 / 2019,-1 / 2021,2", {"stretch": True}, [0, -1, 0.5, 2]),
        ("quarter,c / Q4 2020,0 / Q2 2021,-1", {}, [0, -1]),
        ("d,c / 01/02/2020,0 / 02/02/2020,-1 / 04/02/2020,2", {"dayfirst": True}, [0, -1, 0.5, 2]),
    ],
)
def test_files(read, content, options, expected):
    assert read(content, len(expected) - 1, **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    "content",
    ["c / 0 / . / -2 / 0", "Date,c / 2020-01-01,0 / 2020-01-02,. / 2020-01-03,-2 / 2020-01-04,0"],
)
def test_a_holiday_is_left_out_and_the_others_keep_their_times(read, content):
    with pytest.warns(UserWarning, match="left out 1 row"):
        assert read(content, 3, missing="skip") == pytest.approx([0, -1, -2, 0])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Date,c / 2020-01-05,0 / 2020-01-04,-0.1 / 2020-01-03,-0.2", "start at C_0 = 0, got -0.2"),
        ("t,c / 0,0 / 0.5,(0.3) / 1,(0.6)", r"line 3.*'\(0.3\)'"),
        ("t,c / 0,0 / 0.5,-$0.3 / 1,-$0.6", r"line 3.*'-\$0.3'"),
        ("t,c / 0,zero / 0.5,low / 1,lower", "times and no column of numbers"),
        ("t / 0 / 0.5 / 1", "times and no column of numbers"),
        ("t,a,b / 0,0,0 / 1,-2,-3", "columns 'a', 'b': choose"),
        ("t,c / 0,0 / 1,-1 / 1,-2", "line 4 has a second value"),
        ("d,c / 01/02/2020,0 / 02/02/2020,-1", "either way round.*dayfirst"),
        ("d,c / 2020-01-01,0 / 2020-13-45,-1 / 2020-01-03,0", "line 3: a date is needed"),
        ("Date,t,c / 2020-01-01,0,0 / 2020-01-02,1,-1", "times in columns 'Date', 't'"),
        ("year,c / 2018,0 / 2019,-1", "--common-stretch"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, cause):
    with pytest.raises(sg.StefanError, match=cause):
        read(content)


def test_each_file_has_flags_of_its_own(cli, tmp_path):
    (tmp_path / "c.csv").write_text("year;a;b\n2018;1;100\n2019;1;.\n2021;2;99,750\n")
    (tmp_path / "x.csv").write_text("u,v\n5,0.3\n")
    expected = sg.donsker(sg.Problem(1.5, 0.3, 0.02, common=[0, -0.125]), 50).final_loss
    shared = "donsker --steps 50 --json --common-file c.csv --common-stretch --common-changes plain"
    for flags in (
        "--initial 0.3 --column b --decimal , --missing skip",
        "--initial-file x.csv --column v --kind samples --common-column b --common-decimal , "
        "--common-missing skip",
    ):
        with warnings.catch_warnings(action="always"):
            _, out, err = cli(f"{shared} --common-scale 0.5 {flags}")
        assert "left out 1 row" in err
        assert json.loads(out)["final_loss"] == pytest.approx(expected)
    assert "add --common-file" in cli("donsker --common-stretch")[2]


@pytest.mark.parametrize("factor", [1, 0.5])
def test_a_vectorised_function_is_not_truncated(factor):
    step = np.vectorize(lambda t: 0 if t < 0.5 else -0.7)
    for function in (step, lambda t: factor * step(t))[factor != 1 :]:
        assert on_grid(function, 4) == pytest.approx(factor * np.array([0, 0, -0.7, -0.7, -0.7]))


def test_values_as_python_users_pass_them():
    one = np.array([1.2])
    problem = sg.Problem(one, pd.DataFrame({"x": [0.2, 0.4]}), np.array(1.2), sg.Brownian(one, one))
    assert problem == sg.Problem(1.2, np.array([[0.2], [0.4]]), 1.2, sg.Brownian(1.2, 1.2))
    found = sg.Estimate(0.12345, 0.01, 0.1, 0.2)
    assert (f"{found:.3f}", f"{found:.0%}", f"{found}") == ("0.123", "12%", str(found))
