"""Saving, loading and exporting results."""

import csv
import dataclasses
import errno
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._storage import archive, problems

from ..references import example
from ..samples import DATA, FORMAT_2, FORMAT_3, MAKERS, made


def plain(value):
    if isinstance(value, sg.Problem):
        return repr(value)
    if dataclasses.is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return value


@pytest.mark.parametrize("kind", MAKERS)
def test_a_saved_result_loads_whole(tmp_path, kind):
    made(kind).save(tmp_path / "result.NPZ")
    loaded = sg.load(tmp_path / "result.NPZ")
    assert type(loaded) is type(made(kind))
    np.testing.assert_equal(plain(loaded), plain(made(kind)))
    assert (repr(loaded), str(loaded)) == (repr(made(kind)), str(made(kind)))
    assert len(repr(loaded)) < 400 and "\n" not in repr(loaded)
    with np.load(tmp_path / "result.NPZ", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)
        meta = json.loads(str(arrays["meta"]))
    assert (meta["format_version"], meta["version"]) == (4, sg.__version__)


@pytest.mark.parametrize("kind", ["convergence", "sweep", "critical", "validation"])
def test_a_report_s_options_repeat_it(kind):
    report = made(kind)
    np.testing.assert_equal(
        getattr(sg, report.kind)(report.problem, **report.options).table, report.table
    )


class Triangle(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return np.sqrt(q)


PROBLEMS = {
    "point": example(initial=0.1),
    "positions": example(initial=np.linspace(0.1, 1, 300)),
    "discrete": example(initial=stats.poisson(2, loc=0.1)),
    "new style": example(initial=stats.Normal(mu=0.5, sigma=0.2)),
    "transformed": example(initial=stats.exp(stats.Normal())),
    "own class": example(initial=Triangle(a=0, b=1, name="uniform")()),
    "histogram": example(initial=stats.rv_histogram(([1, 3], [0, 1, 2]))),
    "polynomial": example(initial=sg.PolynomialDensity(1, 0.1, 2)),
    "tabulated": example(initial=sg.TabulatedDensity([0, 1, 2], [0, 3, 0], normalize=True)),
    "fractional": example(driver=sg.FractionalBrownian(0.3, 2, -1)),
    "paths": example(driver=sg.Paths(np.linspace(0, -0.3, 21) * np.ones((300, 1)))),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_saved_run_can_be_repeated_and_saved_again(tmp_path, name):
    run = sg.simulate(PROBLEMS[name], 300, 20, sampling="stratified")
    run.save(tmp_path / "run.npz")
    sg.load(tmp_path / "run.npz").save(tmp_path / "again.npz")
    loaded = sg.load(tmp_path / "again.npz")
    assert repr(loaded.problem) == repr(run.problem)
    assert np.array_equal(sg.simulate(loaded.problem, **loaded.options).absorbed, run.absorbed)
    if isinstance(run.problem.driver, sg.Brownian):
        trees = [sg.donsker(problem, 50).loss for problem in (loaded.problem, run.problem)]
        assert trees[0] == pytest.approx(trees[1], abs=1e-5)


def test_large_paths_are_saved_as_a_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(problems, "MAX_STORED_PATHS", 100)
    sg.simulate(PROBLEMS["paths"]).save(tmp_path / "run.npz")
    loaded = sg.load(tmp_path / "run.npz")
    with pytest.raises(sg.ParameterError, match=r"too large to be saved.*Paths\(array\)"):
        sg.simulate(loaded.problem, **loaded.options)
    problem = dataclasses.replace(loaded.problem, driver=PROBLEMS["paths"].driver)
    assert np.array_equal(sg.simulate(problem, **loaded.options).absorbed, loaded.absorbed)


@pytest.mark.parametrize("kind", MAKERS)
def test_files_of_format_1_still_open(kind):
    stored, fresh = sg.load(DATA / "format-1" / f"{kind}.npz"), made(kind)
    assert (stored.version, repr(stored.problem)) == ("0.1.0", repr(fresh.problem))
    assert stored.options == fresh.options
    if isinstance(stored, sg.Report):
        with np.load(DATA / "format-1" / f"{kind}.npz") as arrays:
            np.testing.assert_equal(
                stored.table, {k[6:]: arrays[k] for k in arrays if k[:6] == "table_"}
            )
        # The intervals in these files may pass a loss of 1, or have no width.
        values = {name for name in stored.table if not name.endswith(("_low", "_high"))}
        for name in values - {"seconds", "efficiency"}:
            assert stored.table[name].tolist() == pytest.approx(
                fresh.table[name].tolist(), nan_ok=True
            )
    elif kind == "study":
        assert np.array_equal(stored.losses, fresh.losses)
    else:
        assert stored.loss == pytest.approx(fresh.loss)
        assert stored.density.values == pytest.approx(fresh.density.values)
        assert [jump.step for jump in stored.jumps] == [jump.step for jump in fresh.jumps] != []


def test_a_folder_of_format_1_still_resumes(tmp_path):
    shutil.copytree(DATA / "format-1" / "folder", tmp_path / "folder")
    assert sg.load(tmp_path / "folder").replicates == 4
    study = sg.replicate(example(1.3), 6, 500, 40, sampling="sobol", folder=tmp_path / "folder")
    assert np.array_equal(study.absorbed, made("study").absorbed)


@pytest.mark.parametrize("name", FORMAT_2)
def test_files_of_format_2_still_open_and_repeat(name):
    stored, fresh = sg.load(DATA / "format-2" / name), FORMAT_2[name]()
    assert (stored.problem, stored.options) == (fresh.problem, fresh.options)
    assert stored.to_frame().equals(fresh.to_frame())


def test_a_folder_of_format_2_still_resumes(tmp_path):
    folder, study = (
        shutil.copytree(DATA / "format-2" / "folder", tmp_path / "f"),
        FORMAT_2["folder"],
    )
    assert np.array_equal(study(3, folder=folder).absorbed, study(3).absorbed)


@pytest.mark.filterwarnings("ignore:.*between the steps")
def test_a_folder_of_format_2_keeps_its_rule_for_a_given_path(tmp_path):
    """Its path has a trough between two steps. Version 0.2.0 gave these counts."""
    folder = shutil.copytree(DATA / "format-2" / "folder-with-a-trough", tmp_path / "f")
    problem = sg.Problem(0.5, 0.3, 0.02, common=[0, 0, 0, -0.2, 0, 0, 0, 0, 0])
    how = {"particles": 500, "steps": 4, "seed": 1, "monitoring": "continuous"}
    resumed = sg.replicate(problem, 4, folder=folder, **how)
    assert resumed.absorbed[:, -1].tolist() == [23, 42, 34, 44]
    assert (sg.replicate(problem, 4, **how).absorbed[:, -1] > resumed.absorbed[:, -1]).all()


@pytest.mark.parametrize("name", FORMAT_3)
def test_files_of_format_3_still_open_and_repeat(name):
    stored, fresh = sg.load(DATA / "format-3" / name), FORMAT_3[name]()
    assert stored.problem == fresh.problem
    assert stored.to_frame().to_numpy() == pytest.approx(fresh.to_frame().to_numpy(), abs=1e-5)


def test_a_folder_of_format_3_still_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-3" / "folder", tmp_path / "f")
    study = FORMAT_3["folder"]
    assert np.array_equal(study(3, folder=folder).absorbed, study(3).absorbed)


def test_every_truncation_is_a_clear_error(tmp_path):
    whole = (DATA / "format-1" / "run.npz").read_bytes()
    flipped = whole[:3000] + bytes([whole[3000] ^ 1]) + whole[3001:]
    for damaged in (flipped, *(whole[:size] for size in (0, 2, *range(9, len(whole), 1999)))):
        (tmp_path / "run.npz").write_bytes(damaged)
        with pytest.raises(sg.FileError, match="truncated or damaged"):
            sg.load(tmp_path / "run.npz")


def test_foreign_newer_and_missing_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", loss=[1])
    np.savez(tmp_path / "pickled.npz", meta=np.array({}))
    made("run").save(tmp_path / "run.csv")
    archive.write(tmp_path / "newer.npz", {"format_version": 5}, {})
    for name, cause in {
        "arrays.npz": "not a saved stefan-gpu result",
        "pickled.npz": "not a saved stefan-gpu result",
        "run.csv": "not a saved stefan-gpu result",
        "newer.npz": "format version 5.*upgrade",
        "absent.npz": "No such file",
        ".": "no study in it",
    }.items():
        with pytest.raises(sg.FileError, match=cause):
            sg.load(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npz", "a.csv", "a.json", "a.png"])
def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sg.FileError, match="No space left"):
        (made("run").plot if name == "a.png" else made("run").save)(tmp_path / name)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("kind", MAKERS)
def test_csv_and_json_hold_the_same_table(tmp_path, kind):
    for name in ("out.csv", "out.json"):
        made(kind).save(tmp_path / name)
    frame = pd.read_csv(tmp_path / "out.csv")
    exported = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    for name, column in exported["table"].items():
        assert [None if x != x else x for x in frame[name].tolist()] == pytest.approx(column)
    if kind == "run":
        assert exported["table"]["loss"] == made(kind).loss.tolist()
        assert frame["seed"][0] == exported["seed"] == 2**64 - 1


def test_users_text_stays_text_in_csv(tmp_path):
    law = Triangle(a=0, b=1, name='=HYPERLINK("é"),\n')()
    sg.simulate(example(initial=law, driver=sg.Brownian(drift=-1)), 5, 2).save(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig", newline="") as file:
        row = next(csv.DictReader(file))
    assert (row["initial"], row["drift"]) == ('\'=HYPERLINK("é"),\n()', "-1.0")
    assert pd.read_csv(tmp_path / "run.csv").columns[0] == "step"
