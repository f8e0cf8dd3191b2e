"""Users' samples and densities, as they save them."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stefan_gpu as sg
from stefan_gpu._readers import sources

SAMPLES = [0.25, 1.5, 0.125, 2.0]
BANKS = "bank,assets,Distance à défaut\nA,10,0.25\nB,7,1.5\nCé,30,0.125\nD,2,2\n"
PROFILE = "x,u\n0,0\n0.5,1\n2,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "DATA.CSV"
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                np.save(file, content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = sg.read_initial(path, **options)
        return (
            found.tolist()
            if isinstance(found, np.ndarray)
            else (found.x.tolist(), found.values.tolist())
        )

    return read


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": european,
    "declared separator": lambda text: "sep=;\n" + european(text),
    "title": lambda text: 'Report 2024, v1.2\n\n"Made by us,\nlast night"\n' + text,
    "padded title": lambda text: "Report;;\n;;\n" + european(text),
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "upper case": str.upper,
    "padded cells": lambda text: text.replace(",", " ,  "),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "quoted": lambda text: '"' + european(text).replace(";", '","').replace("\n", '"\n"')[:-1],
    "commented header": lambda text: "# made by a script\n# " + text + "# the end\n",
    "units": lambda text: text.replace(
        "\n", "\n" + ",".join(["m"] * (text.split("\n")[0].count(",") + 1)) + "\n", 1
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_like_clean_ones(read, form):
    assert read(FORMS[form](BANKS), column="distance à défaut") == SAMPLES
    assert read(FORMS[form](BANKS), column=3) == SAMPLES
    assert read(FORMS[form](PROFILE)) == ([0, 0.5, 2], [0, 1, 0])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.25\n1.5\n.125\n2", {}),
        ("Abstand\n0,25\n1,5\n0,125\n2\n", {}),
        ("0,25\n1,5\n0,125\n2,0\n", {"decimal": ","}),
        ("2.5D-1\n+1.5\n125e-3\n２\n", {}),
        ("name dd\nfirst 0.25\nsecond   1.5\nthird 0.125\nlast 2\n", {}),
        ("rank,dd\n#1 A,0.25\n#2 B,1.5\n# note\nC,0.125\nD,2\n", {}),
        ("ID,dd\n1,0.25\n2,1.5\n3,0.125\n4,2\n", {}),
        ("year,dd\n2001,0.25\n2002,1.5\n2003,0.125\n2004,2\n", {"column": "dd"}),
        ("bank,2023,2024\nA,1,0.25\nB,1,1.5\nC,1,0.125\nD,1,2\n", {"column": 2024}),
        ("банк;зазор\nА;0,25\nБ;1,5\nВ;0,125\nГ;2\n".encode("cp1251"), {"column": "ЗАЗОР"}),
        (pd.Series(SAMPLES).to_csv(), {}),
        (np.array(SAMPLES, ">f4"), {}),
        (np.array([SAMPLES]), {}),
        (np.rec.fromarrays([[1, 9, 3, 4], SAMPLES], names="a,b"), {"column": "B"}),
    ],
)
def test_samples(read, content, options):
    assert read(content, **options) == SAMPLES


def test_grouped_thousands(read):
    assert read("v;w\n1.234,5;a\n1.100;b\n") == [1234.5, 1100]
    assert read('v\n"1,234.5"\n−2\n') == read("v;w\n1.234,5;a\n-2;b\n") == [1234.5, -2]
    assert read("v;w\n1,234;a\n", decimal=".") == read("v;w\n1 234;a\n") == [1234]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0 0\n0.5 1\n2 0\n", {}),
        ("0,0 0,0\n0,5 1,0\n2,0 0,0\n", {}),
        ("u,x\n0,2\n1,0.5\n0,0\n", {}),
        ("x,other,u\n0,5,0\n0.5,5,1\n2,5,0\n", {"column": "u"}),
        ("t,depth,u\n1,0,0\n1,0.5,1\n1,2,0\n", {"column": ["depth", "u"]}),
        ("x,u\n0,0\n0.5,3\n2,0\n", {"normalize": True}),
        (np.array([[0, 0.5, 2], [0, 1, 0]]), {}),
        (np.array([[0, 0], [0.5, 1], [2, 0]]), {}),
    ],
)
def test_densities(read, content, options):
    assert read(content, **options) == ([0, 0.5, 2], [0, 1, 0])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("x,u\n0,0\n0.5,3\n2,0\n", {}, "integrates to 3, not 1.*--normalize"),
        ("x,u\n0,0\n0.5,-1\n2,0\n", {}, "line 3.*negative"),
        ("x,u\n0,0\n2,1\n0.5,0\n", {}, "line 4.*in order"),
        ("x,u\n,0\n0.5,1\n2,0\n", {}, "line 2.*empty"),
        ("x,u\n0,\n0.5,\n2,\n", {}, "'u'.*is empty"),
        ("x,u\n0,0\n0,5,1\n2,0\n", {}, "line 3 has 3 cells"),
        ("x,u\n0,0\n1\n2,0\n", {}, "line 3.*empty"),
        ("1,5\n2,25\n", {}, "line 1: '1,5' may be one number or two"),
        ("v;w\n1,234;a\n", {}, "line 2.*'1,234' may be decimal or group"),
        ("v;w\n0,5;a\n1.234;b\n", {}, "line 3.*'1.234' may be decimal or group"),
        ("v;w\n0,5;a\n0.25;b\n", {}, "line 3.*another decimal mark"),
        ("a,b\n1,0.3\n2,0.5\n", {}, "may be samples, or a density"),
        ("a,b\n0.1,0.3\n0.2,0.5\n", {"column": "b"}, "may be samples, or a density"),
        ("a,b,c\n1.5,2,3\n", {}, "columns 'a', 'b', 'c'.*--column"),
        (pd.Series([0.5, 0.7]).to_csv(index=False), {}, "line 1: 0 may be data or a header"),
        ("dd\nNaN\n0.5\n", {}, "line 2.*'NaN'"),
        ("dd\nabout 0.3\n0.5\n", {}, "line 2.*'about 0.3'"),
        ("dd\n0.5\n0.7\n=1+1\n", {}, r"line 4.*'=1\+1'"),
        (BANKS + "Total,49,3.875\n", {"column": 3}, "line 6: 'Total'"),
        (BANKS, {"column": "equity"}, "no column 'equity': choose from 'assets'"),
        (BANKS, {"column": "bank"}, "line 2.*'A'"),
        ('a,b\n"open,1\n', {}, "line 2.*never closed"),
        ("0.5\n0.7\n", {"normalize": True}, "read as samples"),
        ("", {}, "no column of numbers"),
        (b"PK\x03\x04...", {}, "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
        (np.array([1, np.inf]), {}, "index 1.*inf"),
        (np.array([{}]), {}, "no whole .npy file of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, options, cause):
    with pytest.raises(sg.FileError, match=cause):
        read(content, **options)


def test_a_file_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_TEXT_BYTES", 100)
    with pytest.raises(sg.FileError, match=r"may have 100 bytes: save it as \.npy"):
        read("0.5\n" * 26)


def test_the_command_takes_samples_as_its_particles(cli, tmp_path):
    (tmp_path / "banks.csv").write_text(european(BANKS), encoding="cp1252")
    _, out, _ = cli("simulate --initial-file banks.csv --column 3 --seed 1 --horizon 1 --json")
    expected = sg.simulate(sg.Problem(1.5, SAMPLES, 1), steps=3200, seed=1)
    assert (json.loads(out)["particles"], json.loads(out)["final_loss"]) == (4, expected.final_loss)


TWO = [0.25, 1.5]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ('"assets" "distance"/"1" 10.5 0.25/"2" 7.25 1.5', TWO),
        ('"assets","distance"/"1",10.5,0.25/"2",7.25,1.5', TWO),
        ("assets distance/1 10.5 0.25/2 7.25 1.5", TWO),
        ("assets\tdistance/A\t10.5\t0.25/B\t7.25\t1.5", TWO),
        ("# assets (bn)  distance  rating/10.5  0.25  3/7.25  1.5  4", TWO),
        ("cell,distance/Cre;A1,0.25/Cre;A2,1.5", TWO),
        ("cell,distance/a|b,0.25/c|d,1.5", TWO),
        ("bank,distance/A,12.5%/B,8%", [0.125, 0.08]),
        ("bank;distance/A;12,5 %/B;0", [0.125, 0]),
        ("alpha,1.5/horizon,0.02//bank,distance/A,0.25/B,1.5", TWO),
        ("a,1/b,2/c,3/d,4/e,5/f,6/bank,distance/A,0.25/B,1.5", TWO),
        ("bank,distance,notes/A,0.25/B,1.5,sold", TWO),
        ('bank,distance/"A/and sons",0.25/B,1.5', TWO),
        ("| bank | distance |/|:--|---:|/| A | 0.25 |/| B | 1.5 |", TWO),
        ("bank  distance/----  --------/A     0.25/B     1.5", TWO),
        ("bank,distance/,[sd]/A,0.25/B,1.5", TWO),
        ("bank,assets,distance/A,,0.25/B,NA,1.5", TWO),
    ],
)
def test_ordinary_tables(read, lines, expected):
    assert read(lines.replace("/", "\n"), column="distance") == expected


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("# assets (bn) distance rating/10.5 0.25 3/7.25 1.5 4", "line 1 names 4 columns"),
        ("assets,distance/10,5,0.25/7,25,1.5", "line 1 names 2 columns"),
        (
            "assets distance rating/10.5   0.25     3/       1.5      4/2.5    1        4",
            "line 3 has 2 cells",
        ),
        (
            "assets distance bank/10.5   0.25     A/       1.5      B/2.5    1        C",
            "line 3 has 2 cells",
        ),
        ("note  distance  assets/sold  2.3       83.9/      0.06      0.49", "line 3 has 2 cells"),
        ("assets,distance,rating/10,0.25,3/1.5,4/2,1,4", "line 3 has 2 cells"),
        ("bank,distance/A,/B,1.5/C,0.125", "line 2.*empty"),
        ("bank,distance/A,secret/B,1.5/C,0.125", "line 2.*'secret'"),
        ("bank distance/A secret/B 1.5/C 0.125", "line 2.*'secret'"),
        ("bank name  distance/A  secret/B  1.5/C  0.125", "line 2.*'secret'"),
        ("bank,distance/A,-/B,1.5/C,0.125", "line 2.*'-'"),
        ("month,distance/Jan 2020,secret/Feb 2020,1.5/Mar 2020,0.125", "line 2.*'secret'"),
        ("bank,distance/A,secret/Fund 2020,1.5/C,1/Fund 2021,2/Fund 2022,3", "line 2.*'secret'"),
        ("id,bank,distance/1,A,0.25/2,B,1.5/,Total,1.75", "line 4"),
        ("bank,distance/A,0.25/B,1.5/,1.75", "line 4 has no label"),
        ("id,bank,distance/1,A,0.25/2,B,1.5/3,All banks,1.75", "line 4.*'All banks'"),
        ("bank,distance/A,0.25/B,1.5/EU total,1.75/C,1/D,2/E,3/F,4", "line 4.*'EU total'"),
        ("alpha,1.5/horizon,0.02//# bank,distance/A,0.25/B,1.5", "line 4 looks like a header"),
        ("bank,distance/A,0.25/B,1.5//bank,distance/C,2", "line 5"),
        ("bank,distance/A,12.5%/B,8", "line 3.*no %"),
        ('bank,distance/"A/and sons",0.25/# sold/B,x/C,1/D,2', "line 5"),
    ],
)
@pytest.mark.parametrize("column", ["distance", None])
def test_no_row_is_dropped_or_misread_by_a_guess(read, lines, cause, column):
    with pytest.raises(sg.FileError, match=cause if column or "names" not in cause else "choose"):
        read(lines.replace("/", "\n"), column=column)


@pytest.mark.parametrize("column", ["distance", None])
@pytest.mark.parametrize(
    "title",
    ["Survey of banks", "Distance data", "% saved yesterday", "Distance survey, last round"],
)
def test_a_title_over_columns_parted_by_spaces(read, title, column):
    assert read(f"{title}\nbank distance note\nA 0.25 sold\nB 1.5 kept\n", column=column) == TWO


def test_a_title_or_a_remark_with_the_name_does_not_choose_the_column(read):
    rows = "A 10.5 0.25\nB 7.25 1.5\n"
    for top in ("# distance survey data\n{}", "{}\n# distance in km", "Distance survey data\n{}"):
        assert read(f"{top.format('bank assets distance')}\n{rows}", column="distance") == TWO
    assert read("Distance data\n# bank distance\nA 0.25\nB 1.5\n", column="distance") == TWO
    with pytest.raises(sg.FileError, match="line 1 or line 2 may be the header"):
        read(f"Distance data\n# bank assets distance\n{rows}", column="distance")


def test_rows_that_only_resemble_totals_or_headers_are_kept(read):
    assert read("bank,distance\nA,1\nB,2\nAllianz,3\nAll Nippon,4\n") == [1, 2, 3, 4]
    for remark in ("# bank,distance", "# sold, later", "# second batch"):
        assert read(f"# bank,distance\nA,0.25\n\n{remark}\nB,1.5\n") == TWO


def test_densities_with_units(read):
    assert read("x,density\nm,-\n0,0\n1,1\n2,0\n") == ([0, 1, 2], [0, 1, 0])
    assert read("x,density\n0,0%\n1,100%\n2,0%\n") == ([0, 1, 2], [0, 1, 0])
    for cell, named in (("{}%", "with %"), ("{} K", "'0 K'")):
        with pytest.raises(sg.FileError, match=named):
            read("x,density\n" + "".join(f"{x / 2},{cell.format(20 * x)}\n" for x in range(3)))


def test_a_parameter_with_a_comma_is_no_header(read):
    assert read("alpha,1.5\n\nid distance\n1 0,25\n2 1,5\n", column="distance") == TWO


def test_a_named_delimiter(read):
    assert read("bank:distance\nA,1:0.25\nB,2:1.5\n", column="distance", delimiter=":") == TWO
    with pytest.raises(sg.ParameterError, match="delimiter must be"):
        read("1\n", delimiter="::")


@pytest.mark.parametrize(
    "content",
    ["bank,dd\nA,\nB,0.25\nC,NA\nD,1.5\nE,-\n", np.array([np.nan, 0.25, np.nan, 1.5, np.nan])],
)
def test_missing_values_are_skipped_and_counted(read, content):
    with pytest.warns(UserWarning, match="left out 3 rows"):
        assert read(content, missing="skip") == TWO


def test_skipping_does_not_hide_a_faulty_value(read):
    with pytest.raises(sg.FileError, match=r"line 4.*'1\.5x'"):
        read("dd\nNA\n0.25\n1.5x\n2\n3\n", missing="skip")


def test_a_long_file_is_read_to_the_last_digit_and_checked_to_its_end(read):
    values = np.random.default_rng(0).gamma(2, 1 / 3, 5000).tolist()
    text = "id,dd\n" + "".join(f"{i},{x!r}\n" for i, x in enumerate(values))
    assert read(text) == read(european(text)) == values
    with pytest.raises(sg.FileError, match="line 5002 has 3 cells"):
        read(text + "5000,0,5\n")


def test_compressed_files_workbooks_and_parquet(read, tmp_path):
    assert read(gzip.compress(BANKS.encode()), column=3) == SAMPLES
    with pytest.raises(sg.FileError, match=r"damaged \.gz"):
        read(gzip.compress(BANKS.encode())[:-9])
    frame = pd.read_csv(io.StringIO(BANKS))
    assert read(frame.to_parquet(), column="distance à défaut") == SAMPLES
    with pd.ExcelWriter(tmp_path / "banks.xlsx") as book:
        pd.DataFrame({"about": ["invented"]}).to_excel(book, sheet_name="cover")
        frame.to_excel(book, sheet_name="banks", startrow=2, index=False)
    assert sg.read_initial(tmp_path / "banks.xlsx", column="distance à défaut").tolist() == SAMPLES
    with pytest.raises(sg.FileError, match="2 sheets"):
        sg.read_initial(tmp_path / "banks.xlsx", column=3)


@pytest.mark.parametrize("source", ["-", "/dev/stdin"] if sys.platform != "win32" else ["-"])
def test_an_array_on_a_pipe(source):
    np.save(data := io.BytesIO(), SAMPLES)
    code = f"import stefan_gpu as sg; print(sg.read_initial({source!r}).tolist())"
    done = subprocess.run([sys.executable, "-c", code], input=data.getvalue(), capture_output=True)
    assert json.loads(done.stdout) == SAMPLES


@pytest.mark.parametrize("cell", ["${}", "-${}", "({})", "{} bn", "EUR {}", "{}€", "<{}", "{}x"])
def test_a_column_that_looks_like_numbers_is_not_passed_over(read, cell):
    text = f"bank,assets,distance\nA,10,{cell.format(0.25)}\nB,7,{cell.format(1.5)}\n"
    with pytest.raises(sg.FileError, match="columns 'assets', 'distance': choose"):
        read(text)
    with pytest.raises(sg.FileError, match=r"line 2.*0\.25.*without currencies"):
        read(text, column="distance")
    assert read(text, column="assets") == [10, 7]


PEAK = pd.Series([0, 0.5, 1, 0.5, 0], index=[0, 0.5, 1, 1.5, 2], name="u")


def test_an_unnamed_column_is_row_names_only_if_it_looks_like_them(read):
    for content in (PEAK.to_csv(), PEAK.to_frame().to_parquet(), str(PEAK.to_frame())):
        assert read(content) == (PEAK.index.tolist(), PEAK.tolist())
    for index in ([7, 2, 3, 9], [0.5, 0.1, 0.7, 0.2]):
        assert read(pd.Series(SAMPLES, index, name="dd").to_csv()) == SAMPLES
    with pytest.warns(UserWarning, match="TabulatedDensity"):
        assert sg.Problem(1, PEAK, 1).initial.tolist() == PEAK.tolist()


@pytest.mark.parametrize("place", [0, 1, 3, 8])
@pytest.mark.parametrize("label", ["Total", "All banks", "Mean:"])
def test_a_total_wherever_it_stands(read, place, label):
    rows = [f"B{i},{x}" for i, x in enumerate(SAMPLES * 2)]
    rows.insert(place, f"{label},7.75")
    with pytest.raises(sg.FileError, match=f"line {place + 2}.*{label}"):
        read("\n".join(["bank,distance", *rows]))


FRAME = pd.DataFrame(
    {"bank name": ["A B", "C D", "E F", "G H"], "assets": [10, -7, 30, 2], "dd": SAMPLES}
)
NAMED = FRAME.set_index("bank name")


@pytest.mark.parametrize(
    "shown",
    [
        *(FRAME, FRAME.rename_axis("row"), FRAME[["dd"]], FRAME["dd"]),
        *(NAMED, NAMED["dd"], NAMED.rename_axis(None)),
    ],
)
def test_a_printout(read, shown):
    stripped = "\n".join(line.rstrip() for line in str(shown).splitlines())
    assert read(f"{shown}\n", column="dd") == read(stripped, column="dd") == SAMPLES


@pytest.mark.parametrize("shape", [(100,), (100, 2), (3, 40)])
def test_a_printout_that_hides_some(read, shape):
    values = np.random.default_rng(0).random(shape)
    with pytest.raises(sg.FileError, match="hides"):
        read(str(pd.Series(values) if len(shape) == 1 else pd.DataFrame(values)), column=2)


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_a_workbook_s_numbers_are_never_text(tmp_path, decimal):
    numbers = [1.125, 2.375, 1e-7, 3.0, 0.1 + 0.7]
    pd.DataFrame({"dd": numbers}).to_excel(tmp_path / "a.xlsx")
    assert sg.read_initial(tmp_path / "a.xlsx", decimal=decimal).tolist() == numbers
    if decimal != ".":
        pd.DataFrame({"dd": [1.125, "2,5"]}).to_excel(tmp_path / "a.xlsx", index=False)
        assert sg.read_initial(tmp_path / "a.xlsx", decimal=decimal).tolist() == [1.125, 2.5]


@pytest.mark.parametrize(
    "content",
    [
        "Kurs;Zins\n1.250;0,5\n990;0,7\n",
        "Kurs;Zins\n1.250;0,5\n990;1\n",
        "Kurs;Umsatz\n1.250;1.000.000\n990;7\n",
        'Kurs,Zins\n1.250,"0,5"\n990,"0,7"\n',
        "Kurs;Zins\n1,250;0.5\n990;0.7\n",
    ],
)
def test_another_column_settles_the_decimal_mark(read, content):
    assert read(content, column="Kurs", kind="samples") == [1250, 990]


def test_a_column_that_proves_its_decimal_mark_keeps_it(read):
    assert read("a;b\n1.250;0,5\n0.5;0,7\n", column="a", kind="samples") == [1.25, 0.5]
    assert read("a;version\n1.250;1.2.3\n990;1.2.4\n", column="a", kind="samples") == [1.25, 990]


@pytest.mark.parametrize("cell", ["1_5", "1.2_5", "1e1_0"])
def test_an_underscore_only_groups_thousands(read, cell):
    assert read("v\n1_500\n2\n") == [1500, 2]
    with pytest.raises(sg.FileError, match=f"line 3.*'{cell}'"):
        read(f"v\n1\n{cell}\n2\n")


@pytest.mark.parametrize("content", [" ", "  \n \n", "\n \r\n\t\n", "[0 rows x 0 columns]"])
def test_a_blank_file(read, content):
    with pytest.raises(sg.FileError):
        read(content)


@pytest.mark.parametrize("label", ["15 Jun 7{}", "Jun 15 7{}", "Fund 1 {}", "1 2 {}"])
def test_the_header_shows_that_commas_separate(read, label):
    rows = [f"{label.format(row)},{value}" for row, value in enumerate([1, 2, 4])]
    assert read("\n".join(["name,v", *rows]), column="v") == [1, 2, 4]
