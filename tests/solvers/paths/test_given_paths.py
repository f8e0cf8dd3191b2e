"""Users' own paths."""

import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import stefan_gpu as sg

from ...literal import absorbed_counts
from ...references import example

START = np.random.default_rng(0).gamma(2, 1 / 3, 3001)


def heavy_tailed(rows=3001, steps=100):
    moves = np.random.default_rng(1).standard_t(3, (rows, steps)) * 0.012
    return np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0)))


def counts(z, backend="auto", start=START):
    return sg.simulate(sg.Problem(1.5, start, 0.02, sg.Paths(z)), backend=backend).absorbed


@pytest.mark.parametrize(
    "form",
    [np.array, np.asfortranarray, np.float32, lambda z: z.astype(">f8"), lambda z: z[:, ::2]],
    ids=["plain", "fortran", "float32", "big-endian", "strided"],
)
def test_any_layout_is_read_and_left_alone(backend, form):
    z = form(heavy_tailed())
    z.flags.writeable = False
    assert np.array_equal(counts(z, backend), absorbed_counts(1.5, START, z)[0])


@pytest.mark.parametrize("solver", ["cuda", "numpy"])
def test_a_device_array_is_accepted(gpu, solver):
    z = heavy_tailed()
    on_device = sys.modules["cupy"].asarray(z)
    assert np.array_equal(counts(on_device, solver), absorbed_counts(1.5, START, z)[0])
    assert np.array_equal(on_device.get(), z)


def test_a_memory_map_is_read_in_batches(tmp_path, cpu):
    z = heavy_tailed(steps=2000).astype(np.float32) / 5
    np.save(tmp_path / "z.npy", z)
    tracemalloc.start()
    found = counts(np.load(tmp_path / "z.npy", mmap_mode="r"), cpu)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found, absorbed_counts(1.5, START, z)[0])
    assert peak < z.nbytes / 2


def test_float64_is_compared_as_float64(backend):
    z = np.array([[0, -1 + 1e-15], [0, -1.0]])
    run = sg.simulate(
        sg.Problem(0.0, [1.0, 1.0], 1.0, sg.Paths(z)), backend=backend, absorption_steps=True
    )
    assert run.absorption_steps.tolist() == [-1, 1]


@pytest.mark.parametrize("driver", [sg.Brownian(1.2, 1), sg.FractionalBrownian(0.4)], ids=repr)
def test_sampled_paths_reproduce_the_run(backend, driver):
    options = {"steps": 30, "seed": 4, "backend": backend}
    z = sg.sample_paths(driver, paths=2001, horizon=0.02, **options)
    assert z.shape == (2001, 31)
    original = sg.simulate(example(driver=driver), 2001, **options)
    assert np.array_equal(
        sg.simulate(example(driver=sg.Paths(z)), **options).absorbed, original.absorbed
    )
    assert original.final_loss > 0.8


def test_more_than_two_billion_points(fast):
    """One row, repeated without memory, takes the last particle under at its last step."""
    row = np.zeros(2**15 + 1, np.float32)
    row[-1] = -1
    driver = sg.Paths(row[None])
    driver.array = np.broadcast_to(row, (2**16 + 2, len(row)))
    driver._summary = replace(driver._summary, shape=driver.array.shape)
    start = np.append(np.full(2**16 + 1, 5.0), 0.5)
    run = sg.simulate(sg.Problem(0.0, start, 1.0, driver), backend=fast, absorption_steps=True)
    assert run.absorbed[-2:].tolist() == [0, 1]
    assert run.absorption_steps[-1] == 2**15


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(5), r"shape \(particles, steps \+ 1\).*\(5,\)"),
        (np.zeros((5, 1)), "steps >= 1"),
        ([[0, 1], [0, np.nan]], "NaN in row 1 at step 1"),
        ([[0, np.inf]], "inf in row 0"),
        ([[0, 1], [0.5, 1]], "Z_0 = 0, got 0.5 in row 1"),
        (np.zeros((2, 2), complex), "real numbers"),
        ([[0, 1], [0]], "same length"),
    ],
)
def test_bad_paths_name_the_cause(array, cause):
    with pytest.raises(sg.ParameterError, match=cause):
        sg.Paths(array)


@pytest.mark.parametrize("sizes", [{"particles": 4}, {"steps": 3}])
def test_sizes_must_match_the_array(sizes):
    with pytest.raises(sg.ParameterError, match=r"shape \(5, 3\)"):
        sg.simulate(example(driver=sg.Paths(np.zeros((5, 3)))), **sizes)
