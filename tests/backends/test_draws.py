"""Philox, the normals and Brownian paths."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import stefan_gpu as sg
from stefan_gpu._backends import get_backend
from stefan_gpu._backends.job import sobol_directions
from stefan_gpu._backends.numpy import draws
from stefan_gpu._model.defaults import PARTICLE_SAMPLINGS

from ..references import FOUR_SIGMA, PHILOX


@pytest.mark.parametrize(("counter", "key", "expected"), PHILOX)
def test_philox_known_answers(backend, counter, key, expected):
    engine = get_backend(backend)
    if backend == "numpy":
        assert draws.philox(counter, key).ravel().tolist() == expected
    elif backend == "cpu":
        for loops in engine.native.instruction_sets():
            assert engine.native.philox(loops, counter, key, 1) == expected
    else:
        device = engine.device(2**20)
        inputs = device.upload(np.array([counter + key], np.uint32))
        words, normals = device.empty((4,)), device.empty((4,), np.float32)
        device.launch(
            "philox_normals", (1,), 32, inputs=inputs, count=1, words=words, normals=normals
        )
        assert words.get().tolist() == expected


def spread_words():
    tail = np.unique((2 ** np.linspace(0, 31, 200_000)).astype(np.int64) - 1)
    return np.concatenate([tail, np.arange(0, 2**32, 4099), 2**32 - 1 - tail]).astype(np.uint32)


def test_normals_are_the_inverse_cdf_out_to_the_last_word():
    words = spread_words()
    exact = special.ndtri((words + 0.5) / 2**32)
    assert np.abs(exact).max() > 6.3
    assert (np.abs(draws.normal(words) - exact) < 1e-6 * np.maximum(np.abs(exact), 1)).all()
    assert np.array_equal(draws.normal(~words), -draws.normal(words))


def test_compiled_normals_have_numpy_s_bits(cpu):
    native, words = get_backend(cpu).native, spread_words()
    padded = np.pad(words, (0, native.PADDING))
    for loops in native.instruction_sets():
        found = np.empty(len(padded), np.float32)
        native.normals(loops, padded, found)
        assert found[: len(words)].tobytes() == draws.normal(words).tobytes()


def test_drawn_normals_have_the_right_law_and_tails():
    z = sg.sample_paths(sg.Brownian(), paths=4 * 10**6, steps=1, horizon=1.0, seed=1)[:, 1]
    assert stats.kstest(z[: 10**6], "norm").pvalue > FOUR_SIGMA
    for level in (2, 3, 4):
        expected = len(z) * stats.norm.sf(level)
        for side in (z, -z):
            assert abs((side > level).sum() - expected) < 4 * np.sqrt(expected)


def test_the_counter_is_particle_node_replicate_purpose():
    seed = (11 << 32) + 22
    z = sg.sample_paths(sg.Brownian(), paths=6, steps=2, horizon=1.0, seed=seed, replicate=33)[5]
    end = draws.normal(draws.philox((5, 0, 33, 0), (22, 11))[1])[0]
    middle = draws.normal(draws.philox((5, 1, 33, 1), (22, 11))[0])[0]
    assert z == pytest.approx([0, end / 2 + middle / 2, end], abs=1e-6)


@pytest.mark.parametrize("sampling", PARTICLE_SAMPLINGS)
@pytest.mark.parametrize("steps", [8, 13, 20])
def test_increments_are_independent_with_the_right_law(steps, sampling):
    options = {"paths": 200_000, "steps": steps, "horizon": 3.0, "seed": 1, "sampling": sampling}
    paths = sg.sample_paths(sg.Brownian(0.7, -2.0), **options)
    z = (np.diff(paths) + 2.0 * 3 / steps) / (0.7 * np.sqrt(3 / steps))
    if sampling == "antithetic":
        assert np.abs(z[::2] + z[1::2]).max() < 1e-4
        z = z[::2]
    assert not paths[:, 0].any()
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))
    stderr = np.sqrt((1 + np.eye(steps)) / len(z))
    assert (np.abs(z.T @ z / len(z) - np.eye(steps)) < 4 * stderr).all()


def test_a_long_prime_grid_has_equal_steps():
    z = np.diff(sg.sample_paths(sg.Brownian(), paths=2000, steps=4099, horizon=4099.0, seed=2))
    chi_square = ((z**2).mean(axis=0) - 1) ** 2 * len(z) / 2
    assert abs(chi_square.mean() - 1) < 4 * np.sqrt(2 / 4099)
    assert abs((z[:, 1:] * z[:, :-1]).mean()) < 4 / np.sqrt(z.size)


def test_sobol_directions_are_scipy_s():
    points = np.zeros((64, 1024), np.uint32)
    for bit in range(10):
        points ^= (np.arange(1024, dtype=np.uint32) >> bit & 1) * sobol_directions()[:, bit, None]
    ours = draws._reverse_bits(points).T / 2**32
    theirs = qmc.Sobol(64, scramble=False).random(1024)
    assert sorted(map(tuple, ours)) == sorted(map(tuple, theirs))
    far = qmc.Sobol(64, scramble=False).fast_forward(2**16 - 1).random(1)[0]  # Gray code 2**15
    assert (draws._reverse_bits(sobol_directions()[:, 15].copy()) / 2**32 == far).all()
