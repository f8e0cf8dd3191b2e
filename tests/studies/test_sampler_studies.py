"""A driver from a function, in studies, files and folders."""

import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg

from ..path_functions import Counted, brownian, from_steps
from ..references import CONTINUOUS, example
from ..samples import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

PROBLEM = example(0.5, driver=sg.Sampler(brownian))
SIZES = {"particles": 500, "steps": 16, "seed": 1}
STUDIES = {
    "replicate": partial(sg.replicate, replicates=3, **SIZES),
    "sweep": partial(sg.sweep, replicates=2, alpha=[0.2, 0.4], **SIZES),
    "variance": partial(sg.variance_study, replicates=3, **SIZES | {"particles": [64, 128]}),
    "convergence": partial(sg.convergence_study, replicates=3, **SIZES | {"steps": [4, 8, 16]}),
    "critical": partial(sg.critical_alpha, replicates=1, resolution=0.3, **SIZES),
}


def with_function(function):
    return replace(PROBLEM, driver=sg.Sampler(function))


def numbers(result):
    return result.to_frame().drop(columns=["seconds", "efficiency"], errors="ignore")


def test_a_replicate_can_be_run_alone():
    study = sg.replicate(PROBLEM, 4, **SIZES)
    assert len(np.unique(study.absorbed, axis=0)) == 4 and study.problem == PROBLEM
    run = sg.simulate(study.problem, replicate=2, **study.options)
    assert np.array_equal(run.absorbed, study.absorbed[2])


def test_the_critical_alpha_is_that_of_the_built_in_driver():
    options = {"replicates": 4, "particles": 2000, "steps": 100, "resolution": 0.03, "seed": 1}
    ours, built_in = (
        sg.critical_alpha(problem, sampling="conditional", **options).table["alpha"]
        for problem in (PROBLEM, example(0.5, driver=sg.FractionalBrownian(0.5)))
    )
    stderr = np.hypot(stats.sem(ours), stats.sem(built_in))
    assert abs(ours.mean() - built_in.mean()) < 4 * stderr + 0.03 * built_in.mean()


class TestConvergence:
    options = {"replicates": 16, "particles": 2048, "sampling": "conditional", "seed": 1}  # noqa: RUF012

    def test_an_exact_function_shares_its_paths(self):
        report = sg.convergence_study(PROBLEM, steps=[16, 32, 64], **self.options)
        table, limit = report.table, report.estimates["limit"]
        assert not report.notes and limit.low < CONTINUOUS[2, 0.5][-1] < limit.high
        widths = {name: table[f"{name}_high"] - table[name] for name in ("change", "final_loss")}
        assert (widths["change"][1:] < widths["final_loss"][1:] / 2).all()

    def test_a_function_with_an_error_of_its_own_does_not(self):
        def euler(rng, paths, times):
            """The drift is -3 at first and 3 at the end, and each step takes it at its start."""
            return from_steps((300 * times[:-1] - 3) * np.diff(times) + np.zeros((paths, 1))) + (
                brownian(rng, paths, times)
            )

        problem, grids = with_function(euler), [4, 8, 16]
        report = sg.convergence_study(problem, steps=grids, **self.options)
        assert any("cannot share" in note for note in report.notes)
        alone = [sg.replicate(problem, steps=n, **self.options).final_losses for n in grids]
        np.testing.assert_allclose(report.table["final_loss"], np.mean(alone, axis=1))
        changes = np.diff(alone, axis=0)
        margins = stats.t.ppf(0.975, 15) * stats.sem(changes, axis=1)
        np.testing.assert_allclose(report.table["change_high"][1:], changes.mean(axis=1) + margins)


@pytest.mark.parametrize("kind", STUDIES)
def test_every_study_saves_and_resumes(tmp_path, kind):
    study = partial(STUDIES[kind], folder=tmp_path / "folder")
    first = study(PROBLEM)
    first.save(tmp_path / "result.npz")
    loaded = sg.load(tmp_path / "result.npz")
    assert numbers(loaded).equals(numbers(first)) and loaded.notes == first.notes
    assert numbers(study(with_function(lambda *a: brownian(*a)))).equals(numbers(first))
    with pytest.raises(sg.FileError, match="gave other paths"):
        study(with_function(partial(brownian, volatility=1.001)))


def test_a_folder_notices_a_change_to_a_rare_event(tmp_path):
    def with_defaults(rng, paths, times):
        defaults = rng.random((paths, len(times) - 1)) < 2e-5
        return brownian(rng, paths, times) - size * from_steps(defaults)

    size, problem = 1.0, with_function(with_defaults)
    study = sg.replicate(problem, 2, folder=tmp_path, **SIZES)
    size = 2.0
    for same_function in (problem, study.problem):
        with pytest.raises(sg.FileError, match="gave other paths"):
            sg.replicate(same_function, 3, folder=tmp_path, **SIZES)
    with pytest.raises(sg.FileError, match="driver="):
        sg.replicate(example(0.5), 3, folder=tmp_path, **SIZES)
    assert np.array_equal(sg.load(tmp_path).absorbed, study.absorbed)


def test_a_file_holds_no_code_and_the_function_can_be_put_back(tmp_path):
    function = Counted(brownian)
    problem = replace(with_function(function), common=lambda t: 0.01 * np.sin(300 * t))
    run = sg.simulate(problem, **SIZES)
    calls = function.paths
    run.save(tmp_path / "run.npz")
    sg.load(tmp_path / "run.npz").save(tmp_path / "again.npz")
    loaded = sg.load(tmp_path / "again.npz")
    assert function.paths == calls and loaded.to_frame().attrs["function"] == "Counted"
    with np.load(tmp_path / "again.npz", allow_pickle=False) as arrays:
        driver = json.loads(str(arrays["meta"]))["problem"]["driver"]
    assert driver.keys() == {"kind", "function", "trials"} and driver["function"] == "Counted"
    with pytest.raises(sg.ParameterError, match=r"not saved.*replace.*Sampler\(function\)"):
        sg.simulate(loaded.problem, **loaded.options)
    again = sg.simulate(replace(loaded.problem, driver=sg.Sampler(brownian)), **loaded.options)
    assert np.array_equal(again.absorbed, run.absorbed)


def uniform_walk(rng, paths, times):
    """It uses only raw bits and exact arithmetic, so every NumPy gives the same paths."""
    words = rng.bit_generator.random_raw((paths, len(times) - 1))
    return from_steps(((words >> 56) - 127.5) / 2048)


def test_files_of_format_4_still_open_and_resume(tmp_path):
    problem = with_function(uniform_walk)
    stored = sg.load(DATA / "format-4" / "sampler-run.npz")
    assert np.array_equal(stored.absorbed, sg.simulate(problem, **SIZES).absorbed)
    folder = shutil.copytree(DATA / "format-4" / "sampler-folder", tmp_path / "folder")
    assert sg.load(folder).replicates == 2
    resumed = sg.replicate(problem, 3, folder=folder, **SIZES)
    assert np.array_equal(resumed.absorbed, sg.replicate(problem, 3, **SIZES).absorbed)
