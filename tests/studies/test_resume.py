"""Studies that are interrupted."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import stats

import stefan_gpu as sg
from stefan_gpu._solvers.particles.history import History
from stefan_gpu._studies.workers import local, tasks

from ..references import example

SIZES = {"particles": 2000, "steps": 20}


@pytest.fixture
def solved(monkeypatch):
    """The replicates that this process solves, in tasks of two."""
    seen = []

    def solve_task(problem, settings, task, meter):
        seen.extend(task)
        return tasks.solve_task(problem, settings, task, meter)

    monkeypatch.setattr(local, "solve_task", solve_task)
    monkeypatch.setattr(tasks, "_MAX_TASK", 2)
    return seen


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_only_missing_replicates_are_solved_with_the_stored_seed(tmp_path, solved):
    first = sg.replicate(example(), 8, folder=tmp_path, **SIZES)
    (tmp_path / "replicates-0000002-0000003.npz").unlink()
    assert sg.load(tmp_path).replicates == 2
    before = contents(tmp_path)
    solved.clear()
    second = sg.replicate(example(), 10, folder=tmp_path, backend="numpy", **SIZES)
    assert sorted(solved) == [2, 3, 8, 9]
    assert second.seed == first.seed
    assert np.array_equal(second.absorbed, sg.replicate(example(), 10, **first.options).absorbed)
    assert np.array_equal(sg.load(tmp_path).absorbed, second.absorbed)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize(
    ("problem", "options", "named"),
    [
        (example(1.4), {}, "alpha=1.5, got 1.4"),
        (example(shape=1.5), {}, "initial=gamma"),
        (example(initial=np.ones(2000)), {}, "initial=gamma"),
        (example(driver=sg.Brownian(2)), {}, "driver="),
        (example(), {"seed": 2}, "seed=1, got 2"),
        (example(), {"steps": 21}, "steps=20, got 21"),
        (example(), {"sampling": "sobol"}, "sampling=iid, got sobol"),
    ],
)
def test_other_parameters_are_refused(tmp_path, problem, options, named):
    sg.replicate(example(), 2, seed=1, folder=tmp_path, **SIZES)
    before = contents(tmp_path)
    with pytest.raises(sg.FileError, match=named):
        sg.replicate(problem, 4, folder=tmp_path, **SIZES | options)
    assert contents(tmp_path) == before


def test_other_data_of_the_same_shape_is_refused(tmp_path):
    z = np.pad(np.ones((8, 2)), ((0, 0), (1, 0)))
    sg.replicate(sg.Problem(1, [1, 2], 1, sg.Paths(z)), 2, folder=tmp_path)
    for start, paths in (([1, 3], z), ([1, 2], 2 * z)):
        with pytest.raises(sg.FileError, match="holds a study with"):
            sg.replicate(sg.Problem(1, start, 1, sg.Paths(paths)), 2, folder=tmp_path)


def test_the_same_law_in_other_words_resumes(tmp_path, solved):
    sg.replicate(example(), 2, folder=tmp_path, **SIZES)
    sg.replicate(example(initial=stats.gamma(2.0, scale=1 / 3)), 2, folder=tmp_path, **SIZES)
    assert len(solved) == 2


def test_fractional_replicates_stay_on_one_backend(tmp_path, cpu):
    problem = example(driver=sg.FractionalBrownian(0.3))
    sg.replicate(problem, 2, folder=tmp_path, backend=cpu, **SIZES)
    with pytest.raises(sg.FileError, match="backend=cpu, got numpy"):
        sg.replicate(problem, 4, folder=tmp_path, backend="numpy", **SIZES)


def test_a_damaged_batch_is_named(tmp_path, solved):
    sg.replicate(example(), 4, folder=tmp_path, **SIZES)
    (tmp_path / "replicates-0000002-0000003.npz").write_bytes(b"PK")
    with pytest.raises(sg.FileError, match=r"0000003\.npz.*delete it"):
        sg.replicate(example(), 4, folder=tmp_path, **SIZES)


STUDIES = {
    sg.replicate: {"replicates": 4, "particles": 10_000, "steps": 100, "tolerance": 0.003},
    sg.variance_study: {"replicates": 4, "particles": [100, 200], "steps": 8},
    sg.convergence_study: {"replicates": 4, "particles": 500, "steps": [4, 8, 16]},
    sg.sweep: SIZES | {"replicates": 4, "alpha": [1, 2]},
    sg.critical_alpha: SIZES | {"replicates": 3, "resolution": 0.05},
}


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_resumes_after_a_full_disk(tmp_path, monkeypatch, solved, study):
    options = STUDIES[study] | {"threads": 1}
    expected = study(example(), seed=1, **options)
    needed, room, fsync = len(solved), iter(range(5)), os.fsync

    def fill_up(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(sg.FileError, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        study(example(), seed=1, folder=tmp_path, **options)
    assert not list(tmp_path.rglob(".*"))
    solved.clear()
    resumed = study(example(), folder=tmp_path, **options)
    assert 0 < len(solved) < needed
    assert repr(resumed) == repr(expected)
    with pytest.raises(sg.FileError, match="holds a study with"):
        study(example(horizon=1), folder=tmp_path, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_stopped_command_resumes_to_the_same_numbers(tmp_path, cli, cpu, name, status):
    line = "study --replicates 160 --particles 65536 --steps 64 --backend cpu --threads 2 --json"
    process = subprocess.Popen(
        [sys.executable, "-m", "stefan_gpu", *line.split(), "--folder", tmp_path / "kept"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(tmp_path.glob("kept/replicates-*")) and process.poll() is None:
        time.sleep(0.002)
    process.send_signal(getattr(signal, name))
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert len(list(tmp_path.glob("kept/replicates-*"))) < 10
    resumed = cli(line, "--folder=kept")
    assert resumed == cli(line, f"--seed={sg.load(tmp_path / 'kept').seed}")


@pytest.mark.parametrize(
    ("driver", "options"),
    [
        (sg.FractionalBrownian(0.3), {"backend": "cpu"}),
        (sg.Brownian(), {"backend": "cpu", "prune": False}),
        (sg.Brownian(), {"backend": "numpy", "prune": False}),
    ],
    ids=["pilot", "compiled kernel", "array code"],
)
def test_an_interrupt_stops_the_workers_midway(cpu, monkeypatch, driver, options):
    """They are stopped at a checkpoint, before any of them has finished a window."""
    entered, begun = [], threading.Semaphore(0)
    create = History.__init__

    def created(self, system):
        create(self, system)
        self.enter = entered.append
        begun.release()

    def interrupt(share):
        assert begun.acquire(timeout=60) and begun.acquire(timeout=60)
        raise KeyboardInterrupt

    monkeypatch.setattr(History, "__init__", created)
    monkeypatch.setattr(
        "stefan_gpu._solvers.particles.corridor.pilots.needs_pilot", lambda n, steps: n > 10**6
    )
    monkeypatch.setattr("stefan_gpu._solvers.particles.march.forecast._LEAST_OPENING", 1e9)
    with pytest.raises(KeyboardInterrupt):
        sg.replicate(
            example(0, driver=driver), 2, 2**21, 2**14, threads=2, progress=interrupt, **options
        )
    assert entered == []
